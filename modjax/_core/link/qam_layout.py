"""The layout of QAM: n levels on each axis make n² symbols, up one column and down the next."""

import math

import numpy as np
from jax import Array

from modjax._core.numerics.libraries import as_complex, namespace, with_rank

MAX_QAM_ORDER = 4096


def index_at(column: Array, row: Array, levels: int) -> Array:
    """The symbol whose real part is level `column`, and whose imaginary part is level `row`."""
    return column * levels + row + (column & 1) * (levels - 1 - 2 * row)


def spread(real: Array, imaginary: Array) -> tuple[Array, Array]:
    """From a value for each level of each axis, shape (..., n), to each symbol's, (..., n²)."""
    xp, (*batch, levels) = namespace(real, imaginary), real.shape
    columns, rows = xp.broadcast_arrays(real[..., None], imaginary[..., None, :])
    return columns.reshape(*batch, levels**2), _zigzag(rows).reshape(*batch, levels**2)


def as_table(values: Array) -> Array:
    """From a value for each symbol to shape (..., column, row)."""
    levels = math.isqrt(values.shape[-1])
    return _zigzag(values.reshape(*values.shape[:-1], levels, levels))


def qam_symbols(levels: Array) -> Array:
    return as_complex(*spread(levels, levels))


def qam_priors(priors: Array) -> Array:
    priors = priors / priors.sum(-1, keepdims=True)
    real, imaginary = spread(priors, priors)
    return real * imaginary


def axis_levels(symbols: Array) -> Array:
    """The inverse of `qam_symbols`. It is a mean, so that all symbols share in a gradient."""
    real, imaginary = as_table(symbols.real), as_table(symbols.imag).mT
    first = real[..., :1]
    return first[..., 0] + ((real - first) + (imaginary - first)).mean(-1) / 2


def axis_priors(priors: Array) -> Array:
    """The inverse of `qam_priors`."""
    table = as_table(priors)
    return (table.sum(-1) + table.sum(-2)) / 2


def is_qam(symbols: Array, priors: Array) -> Array:
    """Where both axes have the same levels and priors, and are independent."""
    in_place = symbols == qam_symbols(as_table(symbols.real)[..., 0])
    product = qam_priors(axis_priors(priors)) * priors.sum(-1, keepdims=True)
    info = np.finfo(priors.dtype)
    independent = abs(priors - product) <= 32 * float(info.eps) * product + 4 * float(info.tiny)
    return (in_place & independent).all(-1)


def _zigzag(table: Array) -> Array:
    """Turn every other column upside down."""
    is_odd = with_rank(np.arange(table.shape[-1])[:, None] % 2 == 1, table.ndim)
    return namespace(table).where(is_odd, table[..., ::-1], table)
