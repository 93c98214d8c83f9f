"""Tabak and Singer's paper: its five figures, and the check of its theorems."""
