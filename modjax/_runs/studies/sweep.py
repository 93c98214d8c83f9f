"""Sweeps: analytic and simulated error rates over a grid."""

import functools
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from modjax._core.link.link import Link, qam_of
from modjax._core.numerics.types import (
    ArrayLike,
    Estimator,
    FixedRule,
    HostFloats,
    Method,
    Number,
    Rule,
)
from modjax._core.verbs.error_rates import log_bit_error_probability, log_error_probability
from modjax._runs.engine.jax_on_host import on_host
from modjax._runs.engine.rounds import Progress
from modjax._runs.kernels.blocks import two_step_theory
from modjax._runs.kernels.prepared_qam import Prepared
from modjax._runs.statistics.curves import Curves
from modjax._runs.storage.datasets import SWEEP, Contents, Layout, axes_of
from modjax._runs.studies import kernel_choice
from modjax._runs.studies.grids import Grid, bit_labels
from modjax._runs.studies.settings import Count, Settings
from modjax._runs.studies.supervision import Output, Phase, Study, supervise

if TYPE_CHECKING:
    import xarray


def sweep(
    ratio: ArrayLike | None = None,
    pi0: ArrayLike | None = None,
    rule: Rule | Sequence[Rule] = ("map", "ml"),
    samples: Number = 0,
    seed: Number = 0,
    *,
    snr_db: ArrayLike | None = None,
    ebn0_db: ArrayLike | None = None,
    h0: ArrayLike | None = None,
    h1: ArrayLike | None = None,
    order: ArrayLike | None = None,
    qam: ArrayLike | None = None,
    link: Link | None = None,
    count: Count = "symbols",
    labels: ArrayLike | None = None,
    block: Number = 1000,
    method: Method = "plain",
    estimator: Estimator = "two-step",
    min_errors: Number | None = None,
    rel_width: Number | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    force: bool = False,
    progress: bool | None = None,
    stop_below: Number | None = None,
) -> "xarray.Dataset":
    """Error rates over a grid, exact and simulated: of the paper's link, PAM, QAM or any link.

    Give exactly one noise axis: `ratio`, `snr_db` or `ebn0_db`. Analytic values are computed in
    float64. The rules at one point see the same samples, and points are independent.

    Args:
        ratio: Values of Δ/σ.
        pi0: Values of P(bit 0); 0.5 by default.
        rule: One or more of "map", "ml" and "estimated".
        samples: How many symbols to simulate at each point; 0 gives the analytic values alone.
        seed: As in `simulate`.
        snr_db: Values of the SNR, Δ²/12σ², in dB.
        ebn0_db: Values of Eb/N0, SNR / (2 × label bits per real dimension), in dB.
        h0: Values of the symbol for bit 0, in units of Δ; -1/4 by default.
        h1: The same for bit 1; 1/4 by default.
        order: Numbers of symbols, to sweep PAM with equal priors instead of the paper's link.
        qam: Numbers of symbols, to sweep square QAM with equal priors instead.
        link: One link, to sweep its symbols, priors and Δ instead. Its σ is ignored. A complex
            link has analytic values only if it is from `qam`, and otherwise needs `samples`.
        count: As in `simulate`.
        labels: As in `simulate`.
        block: As in `simulate`.
        method: As in `simulate`.
        estimator: As in `simulate`. Only "two-step" has an analytic value.
        min_errors: Stop a point once each of its rules has this many errors.
        rel_width: Stop a point once each of its rules has an interval this narrow.
        out: A `.csv` file, or a `.nc` file, which is also saved as the run goes and on Ctrl-C.
        resume: Continue the `.nc` file, if it exists. The axes may have more values than the
            file's, `samples` may be higher, and its stop rules may ask for more errors or a
            narrower interval.
        force: Replace the file, if it exists.
        progress: Whether to show progress. By default it shows in a terminal or a notebook.
        stop_below: End each curve along the noise axis at its first point whose `ci_high` is below
            this rate for every rule. Later points have the `stop` "skipped".

    Returns:
        A dataset over the axes and `rule`, with `analytic`, `log_analytic` and the fields of
            `Simulation`. What was not simulated is NaN or "".

    >>> result = mj.sweep(ratio=[5, 10], pi0=[0.2, 0.5], rule=["map", "ml"], samples=1e6)
    >>> point = result.sel(ratio=5, pi0=0.2, rule="map")
    >>> print(f"{point.analytic:.4f} {point.estimate:.2f}")
    0.1531 0.15
    >>> print(f"{mj.sweep(snr_db=15, order=4, count='bits', rule='ml').analytic.item():.5f}")
    0.00745
    >>> print(f"{mj.sweep(ratio=20, qam=[16, 64]).analytic.sel(qam=16, rule='ml').item():.5f}")
    0.02468
    """

    def study() -> Sweep:
        settings = Settings.checked(
            rules=np.atleast_1d(np.asarray(rule, object)).tolist(),
            samples=samples,
            seed=seed,
            block=block,
            estimator=estimator,
            method=method,
            min_errors=min_errors,
            rel_width=rel_width,
            stop_below=stop_below,
            count=count,
        )
        noise = {"ratio": ratio, "snr_db": snr_db, "ebn0_db": ebn0_db}
        grid = Grid.checked(link, **noise, pi0=pi0, h0=h0, h1=h1, order=order, qam=qam)
        return Sweep(grid, settings, labels)

    return supervise(study, Output(out, resume, force, progress))


class Sweep(Study):
    def __init__(self, grid: Grid, settings: Settings, labels: ArrayLike | None) -> None:
        for order in grid.orders:
            kernel_choice.check_supported(settings, grid.form, order, grid.ratios(order).max())
        if grid.form == "complex" and not settings.samples:
            raise ValueError(
                "a complex link has no analytic error rate unless it is as qam made it, "
                "so it needs samples"
            )
        self._has_formula = "estimated" in settings.rules and settings.estimator == "two-step"
        if "estimated" in settings.rules and not (self._has_formula or settings.samples):
            raise ValueError(
                f'estimator "{settings.estimator}" has no analytic value, so it needs samples'
            )
        settings.check_labels(labels)
        self._grid, self._settings, self.stop_rule = grid, settings, settings.stop_rule
        self._labels = {m: bit_labels(labels, m) for m in grid.orders if settings.count == "bits"}

        described = settings.by_name() | grid.settings()
        if self._labels:
            described["labels"] = None if labels is None else self._labels[grid.orders[0]]
        axes = {**grid.axes, "rule": np.array(settings.rules)}
        self.layout = Layout(SWEEP, axes, described, grid.coords())
        self.contents = Contents.empty(SWEEP, grid.size, len(settings.rules))
        self.tally, self.known = self.contents.tally, self.contents.known
        self.curves = Curves(self.tally, self.stop_rule, grid.shape, list(axes).index(grid.noise))
        for order, section in grid.sections():
            settings.describe(self.tally.at(section), order)

    def restore(self, saved: "xarray.Dataset") -> "xarray.Dataset":
        # A sweep over the order 2 alone is laid out as the paper's link, with pi0 = 0.5.
        is_binary = axes_of(saved)[1:] == ["pi0", "rule"] and saved["pi0"].values.tolist() == [0.5]
        if is_binary and "order" in self.layout.axes:
            axes = f"order {axes_of(saved)[0]} rule"
            saved = saved.isel(pi0=0, drop=True).expand_dims(order=[2]).assign_attrs(axes=axes)
        return super().restore(saved)

    def phases(self) -> Iterator[Phase]:
        if self._grid.form != "complex":
            yield Phase("Analytic values", "points", self._grid.size, self._analyse())
        if self.stop_rule.cap:
            remaining = self.stop_rule.remaining(self.tally)
            yield Phase("Simulating", "decisions", remaining, self._simulate())

    def _links(self, order: int, within_section: slice) -> Prepared:
        return self._grid.links(order, self._labels.get(order), within_section)

    def _analyse(self) -> Iterator[Progress]:
        for order, section in self._grid.sections():
            values, cost = self.known[section], kernel_choice.preparing_cost(self._grid.form, order)
            cost = self._settings.block if self._has_formula else cost
            for group in kernel_choice.groups(len(values), cost):
                if (missing := np.isnan(values[group]).all(-1)).any():
                    values[group][missing] = self._log_analytic(self._links(order, group))[missing]
                yield Progress(len(values[group]), len(values[group]))

    def _simulate(self) -> Iterator[Progress]:
        for order, section in self._grid.sections():
            yield from kernel_choice.simulate_links(
                functools.partial(self._links, order),
                self._grid.form,
                order,
                self._settings,
                self.tally,
                section,
                self.contents.streams,
                self.curves,
            )

    def _log_analytic(self, prepared: Prepared) -> HostFloats:
        links = prepared.computed
        rules, by_rule = self._settings.rules, {"estimated": np.full(links.size, np.nan)}
        if self._has_formula:
            by_rule["estimated"], _ = two_step_theory(links, self._settings.block)
        labels = None if prepared.labels is None else tuple(prepared.labels.tolist())

        @functools.cache
        def exact(rule: FixedRule) -> HostFloats:
            static = rule, labels, prepared.form == "qam"
            return on_host(_log_error, links.link, *static, cost=links.order**2)

        for rule in rules:
            if rule != "estimated":
                by_rule[rule] = exact("ml" if links.take_nearest((rule,)) else rule)
        return np.stack([by_rule[rule] for rule in rules], -1)


def _log_error(link: Link, rule: FixedRule, labels: tuple[int, ...] | None, is_qam: bool) -> Array:
    link = qam_of(link) if is_qam else link
    if labels is None:
        return log_error_probability(link, rule)
    return log_bit_error_probability(link, rule, labels)
