"""Results as datasets, and the file formats that hold them. No kernel is known here."""
