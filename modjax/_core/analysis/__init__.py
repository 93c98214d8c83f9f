"""Exact averages over the channel: error rates, the noise that gives one, and information."""
