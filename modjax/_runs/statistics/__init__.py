"""Tallies, intervals and stop rules, in NumPy. Neither JAX nor any kernel is known here."""
