"""The paper's lemmas and theorems, judged from numerical evidence. Call this in float64."""

import math
import textwrap
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from modjax._core.analysis.error_slopes import least_error_and_slopes
from modjax._core.link.link import Link, with_symbols
from modjax._core.numerics.dispatch import entry_point, running_in
from modjax._core.numerics.types import HostArray
from modjax._core.placement.descent import descend
from modjax._core.placement.search import least_power
from modjax._core.verbs.channel import wrap
from modjax._core.verbs.constellations import binary
from modjax._core.verbs.detection import llr
from modjax._core.verbs.error_rates import log_error_probability
from modjax._core.verbs.wrapped_normal import logpdf, score

RATIOS = np.union1d(np.geomspace(2, 200, 29), [5.0])
PRIORS = np.arange(1, 40) / 40
STARTS = 6
TOLERANCE = 1e-6
"""In units of Δ, and of the positive eigenvalue."""
_PAPER = (-0.25, 0.25)
_TRAIL = 60


class Search(NamedTuple):
    """One row for each start at each grid point. Lengths are in units of Δ."""

    ratio: HostArray
    pi0: HostArray
    converged: HostArray
    flat: HostArray
    trail: HostArray
    least_peak: HostArray
    least_average: HostArray
    gradient: HostArray
    """Of ln Pe(h0, h1), where the start ended."""
    eigenvalues: HostArray
    """Of its Hessian there, rising."""


class Finding(NamedTuple):
    name: str
    claim: str
    evidence: list[str]
    holds: bool
    expected: bool = True


def search(seed: int) -> Search:
    grid = np.meshgrid(RATIOS, PRIORS, range(STARTS), indexing="ij")
    ratio, pi0, start = (x.ravel() for x in grid)
    # Each start has its own part of the range of spacings, so every point gets some close ones.
    h0, jitter = np.random.default_rng(seed).uniform(size=(2, len(start)))
    link = binary(1.0, 1 / ratio, pi0, wrap(h0, 1.0), wrap(h0 + (start + jitter) / STARTS, 1.0))
    found = jax.jit(lambda link: descend(link, None, 1000, _TRAIL))(link)
    rows = found.converged, found.flat, found.trail, *_at_rest(with_symbols(link, found.symbols))
    *rest, hessian = map(np.asarray, rows)
    return Search._make((ratio, pi0, *rest, np.linalg.eigvalsh(hessian)))


@entry_point(brief=lambda _: True)
def _at_rest(link: Link) -> tuple[Array, ...]:
    """The symbols shifted for least peak and average power, then the gradient and Hessian."""

    def gradient(symbols: Array) -> Array:
        return least_error_and_slopes(with_symbols(link, symbols), True)[1].symbols

    def hessian_row(direction: Array) -> tuple[Array, Array]:
        along = jnp.broadcast_to(direction, link.symbols.shape)
        return jax.jvp(gradient, (link.symbols,), (along,))

    turned = (least_power(link, least_peak) for least_peak in (True, False))
    return *turned, *jax.vmap(hessian_row, out_axes=(None, 1))(jnp.eye(2))


@running_in("numpy")  # No call is made often enough to repay compiling.
def findings(found: Search, seed: int) -> list[Finding]:
    equal, matters = found.pi0 == 0.5, ~_on_plateau(found)
    return [
        lemma_1(),
        lemma_2(seed),
        judge_placement(
            "Theorem 1",
            "With equal priors, h = ±Δ/4 gives the least Pe, at the least average power.",
            found,
            equal,
            "least_average",
        ),
        _theorem_2_error(found, matters),
        _theorem_2_power(found, matters & ~equal),
    ]


def lemma_1(most: int = 2) -> Finding:
    x = (np.arange(2000) + 0.5) / 2000 - 0.5
    values, slopes = (np.asarray(f(x, 1.0, 1 / RATIOS[:, None])) for f in (logpdf, score))
    inward = -np.sign(x) * slopes
    levels = np.linspace(values.min(-1), values.max(-1), 102, axis=-1)[:, 1:-1]
    above = values[:, None] > levels[..., None]
    solutions = (above != np.roll(above, 1, -1)).sum(-1).max()
    evidence = [
        f"most solutions of f(x) = z, over {levels.size:,} levels z: {solutions}",
        f"ln f rises toward x = 0 at {inward.size:,} points, by at least {inward.min():.1e}/Δ",
    ]
    claim = f"The wrapped density takes any value at most {most} times."
    return Finding("Lemma 1", claim, evidence, bool(solutions <= most and inward.min() > 0))


def lemma_2(seed: int, apart: float = 0.5) -> Finding:
    """Bisect on the LLR, because the library's own regions are built on this lemma."""
    h0, h1 = np.random.default_rng(seed).uniform(-0.5, 0.5, (2, len(RATIOS), 40, 1))
    link = binary(1.0, 1 / RATIOS[:, None, None], 0.5, h0, h1)
    cells = np.arange(512) / 512 - 0.5
    signs = np.asarray(llr(link, cells)) > 0
    changes = signs != np.roll(signs, -1, -1)
    low, width = cells[np.argsort(~changes, -1, kind="stable")[..., :2]], 1 / 512
    sign_at_low = np.asarray(llr(link, low)) > 0
    for _ in range(45):
        width /= 2
        low = np.where((np.asarray(llr(link, low + width)) > 0) == sign_at_low, low + width, low)

    claimed = (h0 + h1) / 2 + np.array([0, apart])
    distance = np.abs(np.asarray(wrap(low[..., None] - claimed[..., None, :], 1.0))).min(-2).max()
    counts = changes.sum(-1)
    evidence = [
        f"crossings at {h0.size:,} random placements: fewest {counts.min()}, most {counts.max()}",
        f"worst distance from the claimed points: {distance:.1e} Δ",
    ]
    claim = (
        f"With equal priors the densities cross at (h0 + h1)/2 and {apart:g}Δ from it, modulo Δ."
    )
    return Finding("Lemma 2", claim, evidence, bool((counts == 2).all() and distance <= TOLERANCE))


def judge_placement(
    name: str,
    claim: str,
    found: Search,
    where: HostArray,
    power: str,
    claimed: tuple[float, float] = _PAPER,
) -> Finding:
    """Whether every start ended at the claimed symbols, in a valley with one level direction."""
    distance = np.abs(getattr(found, power)[where] - claimed).max()
    gradient = np.linalg.norm(found.gradient[where], axis=-1)
    level, rising = found.eigenvalues[where].T
    with np.errstate(divide="ignore", invalid="ignore"):
        newton_step, flatness = (np.abs(x / rising).max() for x in (gradient, level))
    evidence = [
        f"starts that converged: {found.converged[where].sum():,} of the {where.sum():,} "
        f"at {where.sum() // STARTS:,} points that the claim covers",
        f"worst distance from the claim, once shifted for least power: {distance:.1e} Δ",
        f"largest gradient norm of ln Pe: {gradient.max():.1e}/Δ, "
        f"or {newton_step:.1e} Δ as a Newton step",
        f"Hessian, zero eigenvalue (shifting both): up to {flatness:.1e} × the positive one",
        f"Hessian, positive eigenvalue (the spacing): at least {rising.min():.2g}/Δ²",
    ]
    close = np.max([distance, newton_step, flatness]) <= TOLERANCE
    return Finding(
        name, claim, evidence, bool(close and found.converged[where].all() and rising.min() > 0)
    )


def _on_plateau(found: Search) -> HostArray:
    """Where the paper's formula for Pe has no h0 or h1 in it: min(π0, π1) ≤ τ/(1 + τ)."""
    tau = np.exp(np.subtract(*np.asarray(logpdf([[0.5], [0.0]], 1.0, 1 / found.ratio))))
    return np.minimum(found.pi0, 1 - found.pi0) <= tau / (1 + tau)


def _theorem_2_error(found: Search, matters: HostArray) -> Finding:
    claim = "With any priors, h = ±Δ/4 gives the least Pe. (It does so at the least peak power.)"
    finding = judge_placement("Theorem 2, least error", claim, found, matters, "least_peak")
    agree = (found.flat == ~matters).sum()
    flat = (
        f"at the other {(~matters).sum() // STARTS:,} points, "
        "the prior is so strong that all placements tie\n"
        f"starts that rightly found whether placement matters: {agree:,} of {len(matters):,}"
    )
    return finding._replace(
        evidence=[*finding.evidence, flat], holds=finding.holds and agree == len(matters)
    )


def _theorem_2_power(found: Search, unequal: HostArray) -> Finding:
    claim = (
        "With unequal priors too, h = ±Δ/4 has the least average power among the best placements."
    )
    finding = judge_placement("Theorem 2, average power", claim, found, unequal, "least_average")
    power = (np.stack([found.pi0, 1 - found.pi0], -1) * found.least_average**2).sum(-1)
    saving = 10 * np.log10(_PAPER[1] ** 2 / power)

    row, delta = np.flatnonzero((found.ratio == 5) & (found.pi0 == 0.2))[0], 5.0
    h0, h1 = delta * np.transpose([found.least_average[row], _PAPER])
    better, printed = (
        math.exp(x) for x in log_error_probability(binary(delta, 1.0, 0.2, h0, h1)).tolist()
    )
    evidence = [
        *finding.evidence[:2],
        "counterexample at Δ = 5, σ = 1, π0 = 0.2:",
        f"  h = ({h0[0]:.4f}, {h1[0]:.4f}) has Pe = {better:.10f} "
        f"and power {power[row] * delta**2:.4f}",
        f"  h = ({h0[1]:.4f}, {h1[1]:.4f}) has Pe = {printed:.10f} and power {h1[1] ** 2:.4f}",
        f"saving: {saving[row]:.2f} dB there, "
        f"and {saving[unequal].min():.2f} to {saving[unequal].max():.2f} dB over the grid",
    ]
    return finding._replace(evidence=evidence, expected=False)


def report(found: Search, judged: list[Finding]) -> str:
    lines = [
        f"Gradient descent on ln Pe(h0, h1) in float64, from {STARTS} random starts "
        f"at each of {len(found.ratio) // STARTS:,} points:",
        f"Δ/σ from {RATIOS[0]:g} to {RATIOS[-1]:g}, and π0 from {PRIORS[0]:g} to {PRIORS[-1]:g}.",
        "Shifting both symbols changes no error, so each result is shifted for least power.",
        f"Distances, Newton steps and the ratio of eigenvalues must be below {TOLERANCE:g}.",
    ]
    for finding in judged:
        verdict = "HOLDS" if finding.holds else "FALSE"
        if finding.holds != finding.expected:
            verdict += " (unexpected)"
        elif not finding.holds:
            verdict += " (expected: the paper is wrong here)"
        evidence = textwrap.indent("\n".join(finding.evidence), " " * 12).lstrip()
        lines += [
            "",
            finding.name,
            f"  Claim     {finding.claim}",
            f"  Evidence  {evidence}",
            f"  Verdict   {verdict}",
        ]
    held, surprises = sum(f.holds for f in judged), sum(f.holds != f.expected for f in judged)
    summary = f"{surprises} not as expected" if surprises else "all as expected"
    return "\n".join([*lines, "", f"{held} of {len(judged)} claims hold; {summary}."])
