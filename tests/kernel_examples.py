"""Each simulation kernel, with points for it."""

import jax
import numpy as np

import modjax as mj
from modjax._runs.engine import rounds as driver
from modjax._runs.engine.host_calls import on_host
from modjax._runs.kernels import blocks, importance, modems
from modjax._runs.kernels import counting as kernels


def on_the_host(link):
    links_at, _ = driver.host_links(jax.tree.map(np.asarray, link))
    return links_at(slice(None))


def binary():
    return on_the_host(mj.binary([4.0, 5.0, 6.0, 7.0], 1.0, 0.3))


def counting(link, even=False):
    modem = modems.prepare_modem(on_the_host(link), ("map", "ml"), even)
    return kernels.counting(modem, 2), modem


def two_step():
    modem = modems.prepare_modem(binary(), ("ml",), False)
    return blocks.TwoStep(1000), blocks.TwoStepModem(
        modem, on_host(blocks.edges_by_count, binary(), 1000)
    )


KERNELS = {
    "binary": lambda: counting(binary()),
    "even": lambda: counting(mj.pam(16, [32.0], 0.4), even=True),
    "table": lambda: counting(mj.pam(4, [8.0], 0.4)),
    "long table": lambda: counting(mj.pam(64, [128.0], 0.4)),
    "two-step": two_step,
    "iterated": lambda: (
        blocks.Learning(1000, "iterated", 2),
        modems.prepare_modem(binary(), ("ml",), False),
    ),
    "em": lambda: (blocks.Learning(1000, "em", 2), modems.prepare_modem(binary(), ("ml",), False)),
    "importance": lambda: (importance.Weighting(), importance.propose(binary(), "map")[0]),
}
