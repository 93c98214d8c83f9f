"""The wrapped Gaussian modulo a lattice, and the published figures."""

import functools

import jax
import lattice_oracle as oracle
import numpy as np
import pytest
from helpers import assert_binomial, assert_close, exact
from jax.extend.core import subjaxprs
from scipy import optimize

import modjax as mj
from modjax._core.numerics.dispatch import running_in
from modjax.lattice import Lattice, coordinates, dither, logpdf, named, wrap

PUBLISHED = {  # Volume, kissing number, G, ln f(0) at σ = 0.3 and 0.4, and Pe at 1 dB.
    "A2": (0.75**0.5, 6, 0.080188, 0.5929994760285, 0.229106631057, None),
    "D4": (2, 24, 0.076603, 1.140495713656, 0.03478459359695, (0.0522, 2e-4)),
    "E8": (1, 240, 0.071682, 2.283855113461, 0.3650367787075, (0.0653, 3e-4)),
    "BW16": (16, 4320, 0.06830, 4.560549303074, -0.02595178657939, (0.076, 1e-3)),
    "Leech": (1, 196560, 0.065771, 6.840866466216, 0.5564015276556, (0.065, 1e-3)),
}
SHELLS = {"A2": (1, 1), "D4": (2, 2), "E8": (2, 2), "BW16": (4, 2), "Leech": (4, 2)}
"""The least squared length, and the step between the squared lengths."""


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_volumes_and_densities(name, dtype):
    lattice, (volume, _, _, *logs, _) = named(name), PUBLISHED[name]
    assert_close(lattice.volume, volume)
    assert_close(lattice.dual().volume, 1 / volume)
    assert_close(
        np.asarray(lattice.basis) @ np.asarray(lattice.dual().basis).T, np.eye(lattice.dimension)
    )
    assert_close(logpdf(lattice, np.zeros(lattice.dimension), [0.3, 0.4]), logs)


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_kissing_numbers(name, x64):
    """f(0) is the theta series, whose first coefficient is fitted here."""
    lattice, (least, step) = named(name), SHELLS[name]
    q = np.linspace(4e-5, 2e-4, 5)
    variance = -step / (2 * np.log(q))
    logs = np.asarray(logpdf(lattice, np.zeros(lattice.dimension), np.sqrt(variance)))
    shells = np.expm1(logs + lattice.dimension * np.log(2 * np.pi * variance) / 2)
    fitted = np.polynomial.Polynomial.fit(q, shells / q ** (least / step), 4)
    assert fitted(0) == pytest.approx(PUBLISHED[name][1], abs=0.1)


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_second_moments_and_error_rates(name):
    lattice, (volume, _, moment, _, _, rate) = named(name), PUBLISHED[name]
    n, count = lattice.dimension, 2**17 // lattice.dimension
    u = np.asarray(dither(jax.random.key(0), lattice, count), float)
    moments = (u**2).mean(-1) / volume ** (2 / n)
    assert abs(moments.mean() - moment) < 4 * moments.std() / count**0.5
    assert (abs(u.mean(0)) < 4.5 * u.std(0) / count**0.5).all()
    if rate:
        sigma = np.sqrt(volume ** (2 / n) / (2 * np.pi * np.e * 10**0.1))
        with running_in("numpy"):
            z = coordinates(lattice, np.random.default_rng(0).normal(0, sigma, (count, n)))
        assert_binomial(np.asarray(z).any(-1).sum(), count, rate[0], 4)


def test_published_error_rates_of_two_symbols_modulo_the_hexagonal_lattice(x64):
    lattice, ticks = named("A2"), (np.arange(300) + 0.5) / 300
    y = np.stack(np.meshgrid(ticks, ticks), -1).reshape(-1, 1, 2) @ np.asarray(lattice.basis)
    with running_in("numpy"):
        logs = np.asarray(logpdf(lattice, y, [0.1, 0.2, 0.3])).reshape(300, 300, 3)
    for shift, rates in (
        ((100, 100), [0.00584, 0.21753, 0.42262]),
        ((0, 150), [0.01243, 0.22868, 0.42435]),
    ):
        overlap = np.exp(np.minimum(logs, np.roll(logs, shift, (0, 1)))).mean((0, 1))
        np.testing.assert_allclose(overlap * 0.75**0.5 / 2, rates, rtol=0, atol=1e-5)


def dirty_paper_noise(snr, alpha):
    """The density of (1 - α)U + αN modulo 1, at 32 points."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    offsets = np.arange(32)[:, None] / 32 - (1 - alpha) * nodes / 2
    logs = logpdf(named("Z1"), offsets[..., None], alpha / np.sqrt(12 * snr))
    return np.exp(logs) @ weights / 2


def entropy(density):
    return -(density * np.log2(density)).mean()


def test_published_rates_of_dirty_paper(x64):
    def gap(bits, scaling):
        snr = optimize.brentq(lambda x: entropy(dirty_paper_noise(x, scaling(x))) + bits, 0.5, 30)
        return 10 * np.log10(snr / (4**bits - 1))

    def binary_loss(alpha):
        noise = dirty_paper_noise(1.0, alpha)
        return entropy(noise) - entropy((noise + np.roll(noise, 16)) / 2)

    gaps = [[gap(x, f) for x in (0.25, 0.5, 1, 2)] for f in (lambda _: 1, lambda x: x / (1 + x))]
    want = [[6.391, 4.449, 2.781, 1.813], [3.236, 2.556, 1.942, 1.618]]
    np.testing.assert_allclose(gaps, want, rtol=0, atol=5e-4)
    best = optimize.minimize_scalar(binary_loss, bounds=(0.3, 0.8))
    np.testing.assert_allclose([-best.fun, best.x], [0.2884, 0.5186], rtol=0, atol=5e-5)


BASES = {
    "1": oracle.random_basis(1, 1),
    "2": oracle.random_basis(2, 2),
    "3": oracle.random_basis(3, 3),
    "4": oracle.random_basis(4, 4),
    "flat": np.array([[0.125, 0, 0], [0.0625, 1, 0], [0, 0.375, 6]]),
    "falling": exact(np.tril(np.full((4, 4), 0.5), -1) + np.eye(4)) * exact(0.875 ** np.arange(4)),
}
SIGMAS = {"BW16": [1e-3, 0.05, 0.15, 0.8], "Leech": [1e-3, 0.08, 1.0]}


@functools.cache
def case(name):
    """Points near a lattice point, by σ, and points anywhere."""
    with jax.enable_x64(True):
        basis = BASES[name] if name in BASES else np.asarray(lattice_of(name).basis)
    n, rng = len(basis), np.random.default_rng(5)
    usual = [1e-3, 0.03, 0.1, 0.2, 0.3, 0.5, 1e3] + [0.36, 0.4, 0.44, 0.7, 1, 2] * (n < 5)
    sigma = exact(np.repeat(SIGMAS.get(name, usual), 2))
    x = rng.uniform(-3, 3, (len(sigma), n))
    x[::2] = rng.integers(-1, 2, x[::2].shape) @ basis + np.minimum(sigma, 1)[::2, None] * x[::2]
    x = exact(x)
    return (
        x,
        sigma,
        np.array([oracle.logpdf(basis, *point) for point in zip(x, sigma, strict=True)]),
    )


def lattice_of(name):
    if name in BASES:
        return Lattice(oracle.skewed(BASES[name], 100) if name.isdigit() else BASES[name])
    return named(name[:-1]).dual() if name.endswith("*") else named(name)


@pytest.mark.parametrize("name", [*BASES, "Z3", "A2", "A2*", "D3", "D5*", "E8", "BW16", "Leech"])
def test_the_density_at_any_sigma(name, dtype):
    x, sigma, want = case(name)
    with running_in("numpy"):
        assert_close(logpdf(lattice_of(name), x, sigma), want)
    if name in ("3", "E8") or (name, dtype) == ("Leech", np.float32):
        assert_close(jax.jit(logpdf)(lattice_of(name), x, sigma), want)


def test_a_logarithm_past_the_range_of_floats_is_minus_infinity():
    for lattice in (named("A2"), Lattice(BASES["2"])):
        assert logpdf(lattice, [0.1, 0.1], 1e-30) == -np.inf
        assert_close(logpdf(lattice, [0, 0], 1e-30), -np.log(2 * np.pi * 1e-60))


def test_one_dimension_is_the_wrapped_normal(dtype):
    x, sigma = np.linspace(-4, 4, 9)[:, None], np.geomspace(1e-4, 1e4, 17)
    for lattice in (named("Z1").scaled(2.5), Lattice([[-2.5]])):
        assert_close(logpdf(lattice, x[..., None], sigma), mj.wrapped_normal.logpdf(x, 2.5, sigma))


@pytest.mark.parametrize("kind", ["named", "basis"])
def test_two_derivatives_in_the_point_sigma_and_the_lattice(kind, x64):
    basis = np.asarray(named("A2").basis) if kind == "named" else oracle.skewed(BASES["2"], 8)
    own = [1.25] if kind == "named" else basis.ravel()

    def ours(p):
        lattice = named("A2").scaled(p[3]) if kind == "named" else Lattice(p[3:].reshape(2, 2))
        return logpdf(lattice, p[:2], p[2])

    def theirs(p):
        return oracle.logpdf(p[3] * basis if kind == "named" else p[3:].reshape(2, 2), p[:2], p[2])

    derivatives = jax.jit(lambda p, along: jax.jvp(jax.grad(ours), (p,), (along,)))
    for sigma in (0.02, 0.25, 0.6):
        p, steps = np.array([1.3, -0.4, sigma, *own]), 1e-6 * np.eye(3 + len(own))
        along = np.cos(np.arange(len(p)))
        slopes, curve = map(np.asarray, derivatives(p, along))
        want = np.array([theirs(p + h) - theirs(p - h) for h in steps]) / 2e-6
        np.testing.assert_allclose(slopes, want, atol=1e-7 * max(1, abs(want).max()), rtol=0)
        ahead, behind = (np.asarray(derivatives(p + h * along, along)[0]) for h in (1e-7, -1e-7))
        want = (ahead - behind) / 2e-7
        np.testing.assert_allclose(curve, want, atol=1e-6 * max(1, abs(want).max()), rtol=0)


def test_any_unit():
    """Values and slopes, of the density and of the wrap."""
    basis, x = oracle.skewed(BASES["2"], 8).astype(np.float32), np.float32([1.3, -0.4])

    @jax.jit
    def results(basis, scale, x, sigma):
        def logs(basis, scale, x, sigma):
            lattices = Lattice(basis), named("A2").scaled(scale)
            return sum(logpdf(lattice, wrap(lattice, x), sigma) for lattice in lattices)

        return jax.value_and_grad(logs, (0, 1, 2, 3))(basis, scale, x, sigma)

    arguments = basis, np.float32(1.5), x, np.float32(0.2)
    value, slopes = jax.device_get(results(*arguments))
    for unit in np.float32([2.0**-64, 2.0**64, 3e-9]):
        scaled, scaled_slopes = jax.device_get(results(*(unit * x for x in arguments)))
        assert_close(scaled, value - 4 * np.log(float(unit)))
        for got, want in zip(scaled_slopes, slopes, strict=True):
            assert_close(got * unit, want, "gradient")


def test_memory_follows_the_output_also_under_vmap_and_grad():
    leech, x = named("Leech"), jax.ShapeDtypeStruct((10**6, 24), np.float32)

    def both(x):
        return wrap(leech, x), jax.grad(lambda x: logpdf(leech, x, 0.3))(x)

    def largest(program):
        inner = [largest(sub) for sub in subjaxprs(program)]
        return max([0, *inner, *(v.aval.size for step in program.eqns for v in step.outvars)])

    assert largest(jax.make_jaxpr(jax.vmap(both))(x).jaxpr) < 4 * x.size
