"""The channel y = (x + w) mod Λ: nearest points, exact densities and Voronoi codes.

Vectors lie along the last axis, and σ is per real dimension.
"""

from modjax import _pickling
from modjax._core.lattices.lattice import Lattice
from modjax._core.verbs.lattice import (
    coordinates,
    decode,
    dither,
    encode,
    logpdf,
    named,
    nearest,
    wrap,
)

__all__ = [
    "Lattice",
    "coordinates",
    "decode",
    "dither",
    "encode",
    "logpdf",
    "named",
    "nearest",
    "wrap",
]

_pickling.publish({name: globals()[name] for name in __all__}, __name__)
