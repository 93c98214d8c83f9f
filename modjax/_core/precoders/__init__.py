"""Tomlinson-Harashima precoders, over time and across users. `Link` is not known here."""
