"""The distribution of w mod Δ for w ~ N(0, σ²): the paper's f_W^Δ.

Positions, `delta` and `sigma` broadcast together, and σ is a standard deviation.
"""

from modjax import _pickling
from modjax._core.verbs.wrapped_normal import (
    cdf,
    fisher_information,
    log_arc_probability,
    logpdf,
    pdf,
    sample,
    score,
)

__all__ = ["cdf", "fisher_information", "log_arc_probability", "logpdf", "pdf", "sample", "score"]

_pickling.publish({name: globals()[name] for name in __all__}, __name__)
