"""The `modjax` command: its flags, its commands and what they print."""
