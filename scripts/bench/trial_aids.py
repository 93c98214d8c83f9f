"""What the checks of a trial cost, and what writing out its small products gains."""

import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import downlink
import jax
import jax.numpy as jnp
import numpy as np
from timing import judge, race
from trials import SIGMA, hard, soft

import modjax as mj
from modjax._runs.trials import traced

Trial = Callable[..., jax.Array]
NO_CHECKS = {"mark": None, "_stray_randomness": lambda *_: ""}
NO_REWRITING = {"written_out": lambda _: None}


def combining(key: jax.Array, sigma: jax.Array) -> jax.Array:
    """256 symbols of 16-QAM, each over its own fading to four antennas, combined by their gains."""
    fading, symbols, noise = jax.random.split(key, 3)
    link = mj.qam(16, 8.0, sigma)
    h = mj.gaussian_noise(fading, (256, 4, 1), 0.5**0.5, complex)
    sent = jax.random.randint(symbols, (256, 1, 1), 0, 16)
    y = h * mj.modulate(link, sent) + mj.gaussian_noise(noise, h.shape, sigma, complex)
    return mj.decide(link, (h.conj().mT @ y) / (h.conj().mT @ h).real) != sent


def two_streams(key: jax.Array, sigma: jax.Array) -> jax.Array:
    """256 pairs of 4-QAM symbols, each over its own 2 × 2 channel, decided by trying all 16."""
    fading, symbols, noise = jax.random.split(key, 3)
    pairs = mj.modulate(mj.qam(4, 4.0, sigma), np.indices((4, 4)).reshape(2, 16))
    H = mj.gaussian_noise(fading, (256, 2, 2), 0.5**0.5, complex)
    sent = jax.random.randint(symbols, (256,), 0, 16)
    y = H @ pairs.T[sent, :, None] + mj.gaussian_noise(noise, (256, 2, 1), sigma, complex)
    miss = y - H @ pairs
    return jnp.argmin((miss.real**2 + miss.imag**2).sum(1), -1) != sent


def speed_over(trial: Trial, trials: int, without: dict[str, Any]) -> float:
    """The speed of a run, over that of one with some parts of `traced` taken out."""

    def errors(trial: Trial) -> float:
        return mj.monte_carlo(trial, {"sigma": SIGMA}, trials, progress=False).errors.item()

    def plain() -> float:
        with mock.patch.multiple(traced, **without):  # Equal programs would share one kernel.
            return errors(lambda key, sigma: ~~trial(key, sigma))

    timings = race({"usual": functools.partial(errors, trial), "plain": plain})
    np.testing.assert_allclose(errors(trial), plain(), rtol=1e-4)
    return timings["plain"].seconds / timings["usual"].seconds


def trial_aids() -> None:
    precoded = functools.partial(
        downlink.trial, frame=(256,), matmul=True, mmse=False, ordering="natural"
    )
    for name, trial, trials in (
        ("decide", hard, 2**16),
        ("bit_llrs", soft, 2**13),
        ("4 × 4 THP", precoded, 2**13),
    ):
        judge(f"{name}: checked over unchecked", speed_over(trial, trials, NO_CHECKS), least=0.9)
    for name, trial in (("combining", combining), ("two streams", two_streams)):
        gain = speed_over(trial, 2**13, NO_REWRITING)
        judge(f"{name}: products written out over library calls", gain, least=1.5)
