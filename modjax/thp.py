"""Tomlinson-Harashima precoders: across users, and the filters for `modjax.precode` over time.

`snr_db` is Δ²/12σ² throughout, with σ per real dimension at each receiver.
"""

from modjax import _pickling
from modjax._core.precoders.downlink import Precoder
from modjax._core.precoders.filters import Filters
from modjax._core.verbs.thp import design, design_filters, encode

__all__ = ["Filters", "Precoder", "design", "design_filters", "encode"]

_pickling.publish({name: globals()[name] for name in __all__}, __name__)
