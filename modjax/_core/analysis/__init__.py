"""Exact averages over the channel: error rates and information."""
