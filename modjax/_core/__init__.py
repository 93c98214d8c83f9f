"""The mathematics, with each formula written once. docs/development.md lists the folders."""
