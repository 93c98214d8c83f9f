"""The link, its bit labels and the layout of QAM. Detection is not known here."""
