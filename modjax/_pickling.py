"""Pickles name a class by its module, so they must survive the moving of private files."""

import sys
import types
from collections.abc import Mapping
from typing import Any

_FORMER_HOMES = {
    "modjax._core.link": ("Link", "binary", "pam"),
    "modjax._core.placement": ("Placement",),
    "modjax._core.regions": ("Regions",),
    "modjax._runs.results": ("Simulation",),
}
"""The names in pickles that modjax 0.1 wrote."""


def publish(public: Mapping[str, Any], module: str) -> None:
    """Make classes and functions pickle, and show in `help`, under their public module."""
    for value in public.values():
        if callable(value):
            value.__module__ = module


def answer_to_former_names(public: Mapping[str, Any]) -> None:
    for home, names in _FORMER_HOMES.items():
        module = sys.modules.setdefault(home, types.ModuleType(home))
        vars(module).update({name: public[name] for name in names})
