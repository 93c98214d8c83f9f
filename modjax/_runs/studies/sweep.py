"""Sweeps: analytic and simulated error rates over a grid."""

import functools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from modjax._core.analysis.error_rates import log_error_probability
from modjax._core.link.link import Link, with_priors
from modjax._core.numerics.types import HostArray
from modjax._runs.engine import rounds
from modjax._runs.engine.host_calls import on_host
from modjax._runs.kernels.blocks import two_step_theory
from modjax._runs.statistics.tally import Tally
from modjax._runs.storage import datasets
from modjax._runs.studies.grids import Grid
from modjax._runs.studies.settings import Settings

if TYPE_CHECKING:
    import xarray


def sweep(
    ratio: HostArray,
    pi0: HostArray = None,
    rule: str | Sequence[str] = ("map", "ml"),
    samples: float = 0,
    seed: int = 0,
    *,
    order: HostArray = None,
    block: int = 1000,
    method: str = "plain",
    estimator: str = "two-step",
    min_errors: int | None = None,
    rel_width: float | None = None,
) -> "xarray.Dataset":
    """Pe of the link with symbols at ±Δ/4, or of PAM, over a grid: exact and simulated.

    Analytic values are computed in float64. The rules at one point see the same samples, and points
    are independent.

    Args:
        ratio: Values of Δ/σ.
        pi0: Values of P(bit 0); 0.5 by default.
        rule: One or more of "map", "ml" and "estimated".
        samples: How many to simulate at each point; 0 gives the analytic values alone.
        seed: As in `simulate`.
        order: Numbers of symbols, to sweep PAM with equal priors instead. It excludes `pi0`.
        block: As in `simulate`.
        method: As in `simulate`.
        estimator: As in `simulate`. Only "two-step" has an analytic value.
        min_errors: Stop a point once each of its rules has this many errors.
        rel_width: Stop a point once each of its rules has an interval this narrow.

    Returns:
        A dataset over (ratio, pi0, rule), or (order, ratio, rule), with `analytic`, `log_analytic`
        and the fields of `Simulation`. What was not simulated is NaN or "".

    >>> result = mj.sweep(ratio=[5, 10], pi0=[0.2, 0.5], rule=["map", "ml"], samples=1e6)
    >>> point = result.sel(ratio=5, pi0=0.2, rule="map")
    >>> print(f"{point.analytic:.4f} {point.estimate:.2f}")
    0.1531 0.15
    """
    settings = Settings.checked(
        rules=tuple(np.atleast_1d(np.asarray(rule, object)).tolist()),
        samples=samples,
        seed=seed,
        block=block,
        estimator=estimator,
        method=method,
        min_errors=min_errors,
        rel_width=rel_width,
    )
    run = Sweep(Grid.checked(ratio, pi0, order), settings)
    for _ in run.analyse():
        pass
    for _ in run.simulate():
        pass
    return run.dataset()


class Sweep:
    """A sweep under way. It can be saved whenever one of its generators is paused."""

    def __init__(self, grid: Grid, settings: Settings) -> None:
        largest_order = max(order for order, _ in grid.sections())
        rounds.check_supported(settings, largest_order, grid.axes["ratio"].max())
        if (
            not settings.samples
            and "estimated" in settings.rules
            and settings.estimator != "two-step"
        ):
            raise ValueError(
                f'estimator "{settings.estimator}" has no analytic value, so it needs samples'
            )
        self.grid, self.settings = grid, settings
        self.log_analytic = np.full((grid.size, len(settings.rules)), np.nan)
        self.tally = Tally.empty(grid.size, len(settings.rules))

    def restore(self, saved: "xarray.Dataset") -> None:
        self.log_analytic, self.tally = datasets.state_of(saved, self.grid, self.settings)

    def dataset(self) -> "xarray.Dataset":
        return datasets.build(self.grid, self.settings, self.log_analytic, self.tally)

    def analyse(self) -> Iterator[int]:
        """Fill in the analytic values, yielding how many more points are done."""
        settings = self.settings
        learns = "estimated" in settings.rules and settings.estimator == "two-step"
        for order, section in self.grid.sections():
            values = self.log_analytic[section]
            for group in rounds.groups(len(values), settings.block if learns else order**2):
                if np.isnan(values[group]).all():
                    link = self.grid.links(order, group)
                    by_rule = _log_analytic(link, settings, learns)
                    values[group] = np.stack([by_rule[rule] for rule in settings.rules], -1)
                yield group.stop - group.start

    def simulate(self) -> Iterator[tuple[int, int]]:
        """Fill in the tally, yielding as `rounds.rounds` does."""
        for order, section in self.grid.sections() if self.settings.samples else ():
            links_at = functools.partial(self.grid.links, order)
            yield from rounds.rounds(
                links_at, order, order > 2, self.settings, self.tally.at(section), section.start
            )


def _log_analytic(link: Link, settings: Settings, learns: bool) -> dict[str, HostArray]:
    by_rule = {"estimated": np.full(link.shape, np.nan)}
    if learns:
        by_rule["estimated"], _ = on_host(
            two_step_theory, link, settings.block, cost=settings.block
        )
    if settings.rules != ("estimated",):
        by_rule["map"], by_rule["ml"] = on_host(_map_and_ml, link, cost=link.order**2).T
    return by_rule


def _map_and_ml(link: Link) -> Array:
    """Both at once, because compiling costs more than computing: ML is MAP with equal priors."""
    if link.order > 2:
        return jnp.stack([log_error_probability(link, "ml")] * 2, -1)  # The priors are equal.
    link = jax.tree.map(lambda x: x[:, None], link)
    believed = jnp.concatenate([link.priors, jnp.full_like(link.priors, 0.5)], 1)
    return log_error_probability(link, receiver=with_priors(link, believed))
