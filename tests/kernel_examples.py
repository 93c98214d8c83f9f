"""Each simulation kernel, with points for it."""

import numpy as np

import modjax as mj
from modjax._runs.kernels import blocks, counting, importance
from modjax._runs.kernels.prepared_links import PreparedLinks

INDICES = np.arange(16)
BOTH = ("map", "ml")


def binary():
    return PreparedLinks.of(mj.binary([4.0, 5.0, 6.0, 7.0], 1.0, 0.3))


def shaped(order, labels=None):
    priors = np.arange(1, order + 1) / (order * (order + 1) / 2)
    return PreparedLinks.of(mj.pam(order, [2.0 * order], 0.4, priors), labels=labels)


def even(labels=None):
    return PreparedLinks.of(mj.pam(16, [32.0], 0.4), labels=labels)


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
}
