"""Modulo a lattice: nearest points, the wrapped Gaussian and Voronoi codes. No link is known."""
