"""`modjax selftest`: whether a device gives right answers, and how fast."""
