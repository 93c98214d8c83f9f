"""Checks of the random generator, and of the noise that is made from it."""

import math
from typing import Any

import jax
import numpy as np

import modjax as mj
from modjax._core.draws import random_numbers
from modjax._front.selftest.check import DEVIATIONS, VALUE, Check, largest_error
from modjax._front.selftest.comparisons import on_device

_KNOWN_ANSWERS = (
    # From Random123: the counter, the key, and the words after ten rounds and after seven.
    "0 0 0 0  0 0  6627e8d5 e169c58d bc57ac4c 9b00dbd8  5f6fb709 0d893f64 4f121f81 4f730a48",
    "ffffffff " * 6 + "408f276d 41c83b0e a20bc7c6 6d5451fd  5207ddc2 45165e59 4d8ee751 8c52f662",
    "243f6a88 85a308d3 13198a2e 03707344  a4093822 299f31d0  "
    "d16cfe09 94fdcceb 5001e420 24126ea1  4dfccaba 190a87f0 c47362ba b6b5242a",
)
_NOISE_SAMPLES = 2**24


def _wrong_words(_: Any) -> float:
    words = np.array([[int(x, 16) for x in row.split()] for row in _KNOWN_ANSWERS], np.uint64)
    counter, point, seed = (words[:, n] | words[:, n + 1] << 32 for n in (0, 2, 4))
    keys = np.stack([random_numbers.round_keys(int(x)) for x in seed], -1)

    def philox(keys: Any, point: Any, counter: Any) -> Any:
        return random_numbers.philox(random_numbers.Stream(keys, point), counter)

    got = on_device(philox, (keys, point, counter), double=True)
    return float((words[:, 6:] != np.concatenate(got).T).sum())


def _transform_error(_: Any) -> float:
    """No run is long enough to meet the far tails, so their random words are chosen."""
    uniform = np.geomspace(2.0**-61, 0.9, 2**16)
    coarse, fine = np.divmod((uniform * 2**62).astype(np.uint64) | 1, 2**31)
    angle = np.random.default_rng(0).permutation(2**16)
    words = [x.astype(np.uint32) for x in (2 * coarse, 2 * fine, angle)]
    cosine, sine = on_device(random_numbers.gaussian_pair, words)
    radius = np.sqrt(-2 * np.log(coarse * 2.0**-31 + fine * 2.0**-62))
    want = radius * np.exp(1j * np.pi * ((angle + 0.5) / 2**15 - 0.5))
    return largest_error(cosine + 1j * sine, want)


def _tail_deviations(_: Any) -> float:
    """Of the counts beyond 0 to 4σ on each side, in their own standard deviations."""
    noise = np.asarray(mj.gaussian_noise(jax.random.key(0), _NOISE_SAMPLES))
    counts = np.array([[(noise > z).sum(), (noise < -z).sum()] for z in range(5)])
    tails = np.array([[math.erfc(z / math.sqrt(2)) / 2] for z in range(5)])
    means = _NOISE_SAMPLES * tails
    return float(np.max(np.abs(counts - means) / np.sqrt(means * (1 - tails))))


CHECKS = [
    Check("Philox, wrong words", 0, _wrong_words),
    Check("Noise out to 9σ", VALUE, _transform_error),
    Check("Tails of the noise, in deviations", DEVIATIONS, _tail_deviations),
]
