"""The mathematics: pure JAX, each formula once.

Imports point down this list: design, estimation, analysis, detection, link, wrapped, numerics.
"""
