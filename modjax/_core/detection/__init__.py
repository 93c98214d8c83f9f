"""Receivers that know their link: soft outputs, decision rules and their regions."""
