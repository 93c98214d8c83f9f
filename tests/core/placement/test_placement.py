import jax
import numpy as np
import oracle
import pytest
from helpers import assert_close
from scipy import optimize, special

import modjax as mj
from modjax._core.placement.descent import rank

RATIOS = np.r_[np.geomspace(2, 200, 12), 5.0]
ACCURACY = {np.float32: 1e-3, np.float64: 1e-6}


def limit_of_plateau(ratio):
    tau = oracle.density(ratio / 2, ratio, 1) / oracle.density(0, ratio, 1)
    return float(tau / (1 + tau))


def grid():
    """Priors from just inside the range where placement matters, to well outside it."""
    edge = np.maximum([limit_of_plateau(ratio) for ratio in RATIOS], 1e-12)[:, None]
    inside = edge + (0.5 - edge) * np.array([0.01, 0.1, 0.6, 1.0, 1.7])
    pi0 = np.hstack([inside, 0.99 * edge * (edge > 1e-12), np.ones_like(edge)])
    return mj.binary(RATIOS[:, None], 1.0, pi0, 0.0, 0.0), pi0


@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_every_start_finds_half_the_circle(dtype, seed):
    link, pi0 = grid()
    peak, average = (
        mj.optimize_symbols(link, power, seed=seed, starts=1) for power in ("peak", "average")
    )
    assert peak.converged.all()
    assert not peak.flat[:, :5].any() and peak.flat[:, 5:].all()
    for found, want in ((peak, [-0.25, 0.25]), (average, np.stack([pi0 - 1, pi0], -1) / 2)):
        error = np.asarray(found.link.symbols) / RATIOS[:, None, None] - want
        assert np.abs(error[:, :5]).max() < ACCURACY[dtype] / 2


def test_it_finds_a_valley_that_is_almost_all_plateau(x64):
    link, _ = grid()
    edge = np.maximum([limit_of_plateau(ratio) for ratio in RATIOS], 1e-200)[:, None] * (
        1 + np.geomspace(1e-7, 1e-2, 7)
    )
    found = mj.optimize_symbols(mj.binary(link.delta, 1.0, edge), starts=1)
    assert found.converged.all() and not found.flat.any()
    assert np.abs(np.diff(found.link.symbols)[..., 0] / RATIOS[:, None] - 0.5).max() < 1e-6


def test_it_says_when_it_has_not_converged(dtype):
    found = mj.optimize_symbols(grid()[0], starts=1, max_steps=3)
    assert not found.converged.any() and not found.flat.any()


def test_a_power_limit(x64):
    link, limit = mj.binary(5.0, 1.0, 0.2), np.array([0.01, 0.25, 0.81, 1.25, 2.0])
    average, peak = (
        mj.optimize_symbols(link, power, max_power=limit) for power in ("average", "peak")
    )
    spacing = np.minimum(np.sqrt(limit / 0.16), 2.5)
    assert average.converged.all()
    assert average.flat.tolist() == [True, False, False, False, False]
    assert_close(average.link.symbols, np.outer(spacing, [-0.8, 0.2]), "integral")
    assert_close(peak.link.symbols[3:], [[-1.5, 1.0], [-1.25, 1.25]], "integral")

    h0, h1 = np.meshgrid(*[np.linspace(-2.5, 2.5, 101)] * 2)
    everywhere = np.asarray(mj.log_error_probability(mj.binary(5.0, 1.0, 0.2, h0, h1)))
    best = [everywhere[0.2 * h0**2 + 0.8 * h1**2 <= power].min() for power in limit]
    assert (average.log_pe <= np.array(best) + 1e-12).all()


@pytest.mark.slow
def test_equal_priors_give_even_spacing(dtype):
    link = mj.pam(6, 12.0, [1.0, 0.4, 0.02])
    found = mj.optimize_symbols(link.replace(symbols=np.zeros(6)), starts=1)
    assert found.converged.all()
    assert np.abs(found.link.symbols - link.symbols).max() < 12 * ACCURACY[dtype]


@pytest.mark.slow
def test_many_symbols_under_a_limit_beat_every_nearby_placement(x64):
    link, limit = mj.pam(3, 6.0, 0.5, priors=[0.2, 0.5, 0.3]), np.array([1.0, 9.0])
    found = mj.optimize_symbols(link, "average", max_power=limit)
    priors, symbols = np.asarray(link.priors), np.asarray(found.link.symbols)
    assert found.converged.all()
    assert_close((priors * symbols[0] ** 2).sum(), 1.0)

    nearby = symbols + 0.03 * np.random.default_rng(0).normal(size=(200, 2, 3))
    nearby *= np.minimum(1, np.sqrt(limit / (priors * nearby**2).sum(-1)))[..., None]
    assert (
        np.asarray(mj.log_error_probability(link.replace(symbols=nearby)))
        > np.asarray(found.log_pe)
    ).all()


@pytest.mark.any_rounding
def test_the_least_error_is_differentiable(x64):
    def least(delta):
        return mj.log_error_probability(
            mj.optimize_symbols(mj.binary(delta, 1.0, 0.3), starts=1).link
        )

    def paper(delta):
        return oracle.mp.log(oracle.error([-delta / 4, delta / 4], [0.3, 0.7], delta, 1))

    assert_close(
        jax.jit(jax.grad(least))(5.0), oracle.derivatives(paper, [5], [1])[1][0], "gradient"
    )


def plain_log_pe(symbols, priors, sigma):
    """ln Pe for Δ = 1, and its gradient, from edges that are interpolated on a grid."""
    y, images = np.linspace(-0.5, 0.5, 257), np.arange(-3, 4)[:, None, None]
    centres = (symbols - symbols.round())[:, None] + images
    scores = np.logaddexp.reduce(-(((y - centres) / sigma) ** 2) / 2) + np.log(priors)[:, None]
    owner = scores.argmax(0)
    at = np.flatnonzero(np.diff(owner))
    before, after = (scores[owner[at], n] - scores[owner[at + 1], n] for n in (at, at + 1))
    z = (np.r_[-0.5, y[at] + before / (before - after) / 256, 0.5] - centres) / sigma
    wrong = priors[:, None] * (owner[np.r_[0, at + 1]] != np.arange(len(priors))[:, None])
    mass = np.where(z[..., 1:] > 0, -np.diff(special.ndtr(-z)), np.diff(special.ndtr(z)))
    pe = (wrong * mass).sum()
    slope = -(wrong * np.diff(np.exp(-(z**2) / 2))).sum((0, 2)) / (sigma * np.sqrt(2 * np.pi))
    return np.log(pe), slope / pe


def scipy_log_pe(priors, sigma, limit, starts):
    """The best of many constrained searches, in units of the limit's square root."""

    def objective(x):
        value, slope = plain_log_pe(x * limit**0.5, priors, sigma)
        return value, slope * limit**0.5

    def search(x):
        within = {"type": "ineq", "fun": lambda x: 1 - priors @ x**2}
        x = optimize.minimize(objective, x, jac=True, method="SLSQP", constraints=within).x
        return objective(x / max(1, np.sqrt(priors @ x**2)))[0]

    return min(map(search, np.random.default_rng(0).normal(size=(starts, len(priors)))))


def assert_matches_scipy(priors, sigma, limit, starts, delta=1.0):
    link = mj.Link(0 * priors, priors, delta, sigma * delta)
    limited = limit.max() < 1
    found = mj.optimize_symbols(link, "average", max_power=limit * delta**2 if limited else None)
    symbols = np.asarray(found.link.symbols, float) / delta
    got = np.array([plain_log_pe(*one)[0] for one in zip(symbols, priors, sigma, strict=True)])
    want = [scipy_log_pe(*one, starts) for one in zip(priors, sigma, limit, strict=True)]
    assert found.converged.all() and ((priors * symbols**2).sum(-1) < limit * (1 + 1e-6)).all()
    np.testing.assert_allclose(found.log_pe, got, atol=1e-4)
    np.testing.assert_array_less(got, np.array(want) + 1e-3)
    return found


@pytest.mark.slow
def test_a_rare_symbol_is_given_up_in_any_unit():
    priors, sigma, limit = np.array([[0.43, 0.21, 0.08, 0.28]]), np.r_[0.069], np.r_[0.013]
    for delta in (1.0, 2.0**64):
        found = assert_matches_scipy(priors, sigma, limit, 10, delta)
        assert np.exp(found.log_pe) <= 0.231 and found.link.symbols[0, 2] == 0


@pytest.mark.slow
@pytest.mark.parametrize(("order", "limited"), [(3, True), (4, True), (4, False)])
def test_few_symbols_match_a_search_from_many_starts(order, limited):
    rng = np.random.default_rng(order)
    limit = np.geomspace(0.002, 0.08, 6) if limited else np.ones(6)
    sigma = np.minimum(1, np.sqrt(12 * limit)) / order * rng.uniform(0.15, 1.2, 6)
    assert_matches_scipy(rng.dirichlet(np.ones(order), 6), sigma, limit, 40)


@pytest.mark.parametrize("shape", [(1, 1024), (20_000, 2), (5000, 16)], ids=str)
def test_ranks_are_those_of_a_stable_sort(shape):
    """XLA has miscompiled long sums over two broadcasts, so these sizes are large."""
    values = np.random.default_rng(0).integers(shape[1], size=shape).astype(np.float32)
    np.testing.assert_array_equal(jax.jit(rank)(values), values.argsort(kind="stable").argsort())
