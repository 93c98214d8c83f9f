"""The circle and the wrapped normal distribution, on plain arrays. `Link` is not known here."""
