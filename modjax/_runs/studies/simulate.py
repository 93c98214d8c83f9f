"""Monte Carlo simulation of a link."""

import jax
import numpy as np

from modjax._core.link.batches import flattened
from modjax._core.link.link import Link, checked
from modjax._core.numerics import checks
from modjax._runs.engine import rounds
from modjax._runs.statistics.summary import Simulation, summarise
from modjax._runs.statistics.tally import Tally
from modjax._runs.studies.settings import MAX_POINTS, MAX_SAMPLES, Settings


def simulate(
    link: Link,
    samples: float,
    seed: int = 0,
    rule: str = "map",
    block: int = 1000,
    method: str = "plain",
    *,
    estimator: str = "two-step",
    min_errors: int | None = None,
    rel_width: float | None = None,
) -> Simulation:
    """Estimate Pe by drawing symbols and noise, wrapping, deciding and counting.

    estimate = errors / samples, or the mean weight of the errors under importance sampling

    One seed gives the same counts on any number of devices. Links of a batch are independent.
    This runs on the host and uses every visible device, so it cannot be traced by `jit` or `grad`.

    Args:
        link: The link.
        samples: How many to draw for each link, up to 10¹⁵. With a stop rule, the most to draw.
        seed: From 0 to 2⁶³ - 1. Every rule sees the same samples for the same seed.
        rule: "map", "ml" or "estimated".
        block: The number of samples from which the estimated rule learns.
        method: "plain"; "importance", for rare errors under "map" or "ml"; or "auto", which takes
            importance sampling where Pe is below about 10⁻³.
        estimator: For the estimated rule, the `method` of `estimate_prior`.
        min_errors: Stop a link once it has this many errors.
        rel_width: Stop a link once (ci_high - ci_low) / estimate is this small.

    Returns:
        A `Simulation`, with fields of the batch shape.

    >>> result = mj.simulate(mj.binary(delta=5.0, sigma=1.0, pi0=0.2), 1e7)
    >>> print(f"{result.estimate:.3f}")
    0.153
    >>> rare = mj.simulate(mj.binary(delta=40.0, sigma=1.0), 1e6, method="importance")
    >>> print(f"{rare.estimate:.1e}")
    1.5e-23
    """
    if isinstance(link, Link) and any(map(checks.is_traced, jax.tree.leaves(link))):
        raise ValueError(
            "simulate needs a concrete link; under jit, vmap or grad, use sample and decide"
        )
    link = jax.tree.map(np.asarray, checked(link))
    settings = Settings.checked(
        rules=(rule,),
        samples=checks.whole_number("samples", samples, 1, MAX_SAMPLES),
        seed=seed,
        block=block,
        estimator=estimator,
        method=method,
        min_errors=min_errors,
        rel_width=rel_width,
    )
    points = checks.whole_number("the number of links", link.delta.size, 0, MAX_POINTS)
    rounds.check_supported(
        settings, link.order, np.max(np.divide(link.delta, link.sigma, dtype=float), initial=0)
    )

    tally = Tally.empty(points, 1)
    links_at, even = rounds.host_links(flattened(link))
    for _ in rounds.rounds(links_at, link.order, even, settings, tally):
        pass
    return Simulation._make(field.reshape(link.shape)[()] for field in summarise(settings, tally))
