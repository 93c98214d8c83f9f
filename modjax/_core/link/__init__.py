"""The link, its constellations and bit labels, modulation and the channel."""
