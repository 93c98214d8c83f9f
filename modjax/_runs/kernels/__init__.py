"""One file for each way to draw and count samples, and the prepared links that they share.

A new kernel is a file here and a line in `studies/kernel_choice.py`. No device or file is known.
"""
