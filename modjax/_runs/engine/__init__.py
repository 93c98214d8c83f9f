"""Runs any kernel over its points, on any devices and processes, and fills a tally.

No link, kernel or file is known here.
"""
