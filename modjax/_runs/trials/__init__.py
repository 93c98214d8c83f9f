"""A user's trial as a kernel, and the checks that keep it from misleading.

A sample is one whole trial. A column is one of its metrics, whose `sums` count the failed trials.
"""
