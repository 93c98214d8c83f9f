"""Tomlinson-Harashima precoding over time."""

from jax import Array

from modjax._core.numerics import checks
from modjax._core.numerics.complex_parts import is_complex, joined, parts
from modjax._core.numerics.libraries import as_complex, namespace, scan
from modjax._core.wrapped.circle import exact_wrap


def is_monic(taps: Array) -> Array:
    return abs(taps[..., 0] - 1) <= 1e-6


def precode(x: Array, taps: Array, delta: Array, history: Array) -> Array:
    """vₙ = (xₙ - Σₖ₌₁ hₖ vₙ₋ₖ) mod Δ, where `history` holds the outputs before the first."""
    xp = namespace(x, taps, delta, history)
    history = history[..., max(0, history.shape[-1] - (taps.shape[-1] - 1)) :]
    batch = xp.broadcast_shapes(delta.shape, *(a.shape[:-1] for a in (x, taps, history)))
    if any(map(is_complex, (x, taps, history))):
        x, history = (as_complex(a.real, a.imag) for a in (x, history))
    x, taps, history = (xp.broadcast_to(a, (*batch, a.shape[-1])) for a in (x, taps, history))
    echoes = parts(taps[..., 1:])

    def send(recent: list[Array], symbol: list[Array]) -> tuple[list[Array], list[Array]]:
        heard = _interference(echoes, recent)
        sent = [exact_wrap(a - b, delta) for a, b in zip(symbol, heard, strict=True)]
        pairs = zip(sent, recent, strict=True)
        return [xp.concatenate([new[..., None], old], -1)[..., :-1] for new, old in pairs], sent

    at_rest = xp.zeros_like(history, shape=(*batch, taps.shape[-1] - 1 - history.shape[-1]))
    recent = xp.concatenate([history[..., ::-1], at_rest], -1)
    _, sent = scan(send, parts(recent), parts(xp.moveaxis(x, -1, 0)))
    return checks.nan_unless(is_monic(taps)[..., None], xp.moveaxis(joined(sent), 0, -1))


def _interference(echoes: list[Array], recent: list[Array]) -> list[Array]:
    """Σₖ hₖ vₙ₋ₖ, with each number given as its `parts`."""
    if len(echoes) == 1:
        return [(echoes[0] * part).sum(-1) for part in recent]
    (a, b), (c, d) = echoes, recent
    return [(a * c).sum(-1) - (b * d).sum(-1), (a * d).sum(-1) + (b * c).sum(-1)]
