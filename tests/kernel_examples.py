"""Each simulation kernel, with points for it."""

import numpy as np

import modjax as mj
from modjax._runs.kernels import blocks, counting, importance, qam_importance
from modjax._runs.kernels.prepared_links import PreparedLinks
from modjax._runs.kernels.prepared_qam import PreparedQam

INDICES = np.arange(16)
BOTH = ("map", "ml")


def binary():
    return PreparedLinks.of(mj.binary([4.0, 5.0, 6.0, 7.0], 1.0, 0.3))


def shaped(order, labels=None):
    priors = np.arange(1, order + 1) / (order * (order + 1) / 2)
    return PreparedLinks.of(mj.pam(order, [2.0 * order], 0.4, priors), labels=labels)


def even(labels=None):
    return PreparedLinks.of(mj.pam(16, [32.0], 0.4), labels=labels)


def square(levels, labels=None):
    return PreparedQam.of(mj.pam(levels, [2.0 * levels], 0.4), labels=labels)


def psk():
    return PreparedLinks.of(mj.Link(np.exp(2j * np.pi * INDICES / 16), delta=[4.0], sigma=0.1))


KERNELS = {
    "binary": lambda: counting.prepare(binary(), BOTH),
    "even": lambda: counting.prepare(even(), BOTH),
    "bits": lambda: counting.prepare(even(INDICES ^ (INDICES >> 1)), BOTH),
    "other labels": lambda: counting.prepare(even(INDICES), BOTH),
    "table": lambda: counting.prepare(shaped(4), BOTH),
    "long table": lambda: counting.prepare(shaped(64), BOTH),
    "two-step": lambda: blocks.prepare(binary(), 1000, "two-step"),
    "iterated": lambda: blocks.prepare(binary(), 1000, "iterated"),
    "em": lambda: blocks.prepare(binary(), 1000, "em"),
    "em, 64": lambda: blocks.prepare(shaped(64), 1000, "em"),
    "importance": lambda: importance.prepare(binary(), "map")[:2],
    "importance, 64": lambda: importance.prepare(shaped(64), "map")[:2],
    "qam": lambda: counting.prepare(square(4), BOTH),
    "qam, bits": lambda: counting.prepare(square(4, INDICES), BOTH),
    "4-qam, bits": lambda: counting.prepare(square(2, np.array([0, 1, 3, 2])), BOTH),
    "qam, importance": lambda: qam_importance.prepare(square(4, INDICES), "map")[:2],
    "psk": lambda: counting.prepare(psk(), BOTH),
    "em, qam": lambda: blocks.prepare(square(2), 1000, "em"),
}
