"""Monte Carlo runs. A link travels one way: study, kernel, engine, tally, dataset.

Imports point down this list: studies, storage, kernels, engine, statistics.
"""
