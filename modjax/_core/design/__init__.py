"""Choosing a link: where its symbols go, how much noise it bears, and its precoder."""
