"""Which kernels simulate a link, and the running of them over a batch of links."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from modjax._core.numerics.types import FixedRule, HostFlags
from modjax._runs.engine.jax_on_host import batch_size
from modjax._runs.engine.kernel import Task
from modjax._runs.engine.rounds import Progress, rounds
from modjax._runs.kernels import blocks, counting, importance, prepared_links
from modjax._runs.kernels.prepared_links import PreparedLinks
from modjax._runs.statistics.tally import Tally
from modjax._runs.studies.settings import Settings

AUTO_THRESHOLD = 1e-3
"""Method "auto" uses importance sampling where errors are about this rare, or rarer."""


def tasks_for(
    links: PreparedLinks, settings: Settings, tally: Tally
) -> Iterator[tuple[HostFlags, list[Task]]]:
    """Sets of points, each with the tasks that share its samples. The tally notes the choice."""
    fixed: dict[int, FixedRule] = {n: r for n, r in enumerate(settings.rules) if r != "estimated"}
    learning = [column for column in range(len(settings.rules)) if column not in fixed]

    weighted = np.zeros(links.link.shape, bool)
    if fixed and settings.method != "plain":
        weighted, weighing = _weighing_tasks(links, fixed, settings, tally)
        yield weighted, weighing

    tasks = []
    if learning:
        tasks.append(Task(*blocks.prepare(links, settings.block, settings.estimator), learning))
        if links.order == 2:
            _, floor = blocks.two_step_theory(links, settings.block)
            tally.least_clustering[:, learning] = floor[:, None]
        yield weighted, tasks.copy()
    if fixed and not weighted.all():
        together = counting.counts_rules_together(links)
        for columns in [list(fixed)] if together else [[column] for column in fixed]:
            tasks.append(Task(*counting.prepare(links, tuple(fixed[n] for n in columns)), columns))
    yield ~weighted, tasks


def _weighing_tasks(
    links: PreparedLinks, rules: dict[int, FixedRule], settings: Settings, tally: Tally
) -> tuple[HostFlags, list[Task]]:
    prepared = {column: importance.prepare(links, rule) for column, rule in rules.items()}
    bounds = np.stack([log_bound for *_, log_bound in prepared.values()], -1)
    rare = (bounds > -np.inf) & (bounds < math.log(importance.PEAK * AUTO_THRESHOLD))
    weighted = np.logical_or(rare.any(-1, keepdims=True), settings.method == "importance")
    tally.weighted[:, list(rules)] = weighted
    tally.log_weight_bound[:, list(rules)] = np.where(weighted, bounds, 0.0)
    return weighted[:, 0], [
        Task(kernel, points, [n]) for n, (kernel, points, _) in prepared.items()
    ]


def check_supported(settings: Settings, order: int, largest_ratio: float) -> None:
    settings.check_order(order)
    most = prepared_links.MAX_RATIO if settings.method == "plain" else importance.MAX_RATIO
    if settings.samples and largest_ratio > most:
        raise ValueError(
            f'method "{settings.method}" needs Δ/σ of at most {most:.0e}, got {largest_ratio:.3g}'
        )


def groups(points: int, cost: int) -> Iterator[slice]:
    """Runs of points that are prepared together, in bounded memory."""
    size = min(batch_size(2**20, cost), 2**14)
    return (slice(first, min(first + size, points)) for first in range(0, points, size))


def simulate_links(
    links_at: Callable[[slice], PreparedLinks],
    order: int,
    settings: Settings,
    tally: Tally,
    first_point: int = 0,
) -> Iterator[Progress]:
    """Fill `tally`, pausing as `rounds` does. A point's index selects its random numbers."""
    cost = max(order**2, settings.block * ("estimated" in settings.rules))
    for group in groups(len(tally.samples), cost):
        part, streams = tally.at(group), first_point + np.arange(group.start, group.stop)
        if not settings.stop_rule.remaining(part):
            continue
        for rows, tasks in tasks_for(links_at(group), settings, part):
            if rows.any():
                yield from rounds(tasks, part, settings.stop_rule, settings.seed, streams, rows)
