"""Which kernels a group of points needs."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from modjax._core.link.link import Link
from modjax._core.numerics.types import HostArray
from modjax._runs.engine.host_calls import bucket, on_host, pad
from modjax._runs.engine.jobs import Launcher
from modjax._runs.kernels import blocks, importance, modems
from modjax._runs.kernels.counting import Kernel, counting
from modjax._runs.statistics.tally import Tally
from modjax._runs.studies.settings import Settings

AUTO_THRESHOLD = 1e-3
"""Method "auto" uses importance sampling where errors are about this rare, or rarer."""


class Track(NamedTuple):
    """Points and rules that advance together, on the same random numbers."""

    rows: HostArray
    launchers: list[tuple[Launcher, list[int]]]
    """Each with the columns of the tally that it adds to."""


def tracks(link: Link, settings: Settings, even: bool, tally: Tally) -> Iterator[Track]:
    """Prepare a group of points, and note in its tally how each is to be sampled."""
    fixed = [column for column, rule in enumerate(settings.rules) if rule != "estimated"]
    learning = [column for column, rule in enumerate(settings.rules) if rule == "estimated"]

    def launcher(kernel: Kernel, points: Any) -> Launcher:
        return Launcher(kernel, pad(points, bucket(link.delta.size)), settings.seed)

    weighted: HostArray = np.zeros(link.shape, bool)
    if settings.method != "plain" and fixed:
        proposals, log_bounds = zip(
            *(importance.propose(link, settings.rules[c]) for c in fixed), strict=True
        )
        bounds = np.stack(log_bounds, -1)
        rare = ((bounds > -np.inf) & (bounds < math.log(importance.PEAK * AUTO_THRESHOLD))).any(-1)
        weighted = rare | (settings.method == "importance")
        tally.weighted[:, fixed] = weighted[:, None]
        tally.log_weight_bound[:, fixed] = np.where(weighted[:, None], bounds, 0.0)
        if weighted.any():
            kernel = importance.Weighting()
            yield Track(
                weighted,
                [(launcher(kernel, p), [c]) for p, c in zip(proposals, fixed, strict=True)],
            )

    learners = []
    if learning:
        learners = [(launcher(*_learning_kernel(link, settings, even)), learning)]
        if link.order == 2:
            _, floor = on_host(blocks.two_step_theory, link, settings.block, cost=settings.block)
            tally.least_clustering[:, learning] = floor[:, None]
        if weighted.any():
            yield Track(weighted, learners)

    if not weighted.all():
        counters = []
        if fixed:
            modem = modems.prepare_modem(link, tuple(settings.rules[c] for c in fixed), even)
            counters = [(launcher(counting(modem, len(fixed)), modem), fixed)]
        yield Track(~weighted, counters + learners)


def _learning_kernel(link: Link, settings: Settings, even: bool) -> tuple[Kernel, Any]:
    modem = modems.prepare_modem(link, ("ml",), even)
    if isinstance(modem, modems.BinaryModem) and settings.estimator == "two-step":
        edges = on_host(blocks.edges_by_count, link, settings.block, cost=settings.block)
        return blocks.TwoStep(settings.block), blocks.TwoStepModem(modem, edges)
    return blocks.Learning(settings.block, settings.estimator, link.order), modem
