"""The five figures of Tabak and Singer's paper, with the data behind each. Call this in float64."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from modjax._core.numerics.dispatch import running_in
from modjax._core.numerics.types import RULES, FixedRule, HostArray
from modjax._core.verbs.channel import sample
from modjax._core.verbs.constellations import binary
from modjax._core.verbs.detection import decide
from modjax._core.verbs.error_rates import error_probability
from modjax._core.verbs.estimation import estimate_prior
from modjax._core.verbs.wrapped_normal import pdf
from modjax._front.plots.style import COLOURS, RULE_NAMES, drawing, line_style, marker_style
from modjax._runs.storage.atomic_writes import check_destination
from modjax._runs.storage.csv_files import write_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Columns = dict[str, HostArray]

_RATIO, _RUNS = 5.0, 50
_PRIORS = np.arange(21) / 40
_FINER = 4
"""How many steps an exact curve takes between two of those priors."""
_RATIO_LABEL = rf"$\Delta/\sigma$ = {_RATIO:g}"
_RUNS_LABEL = f"mean and standard deviation of {_RUNS} runs"
# The paper does not state these three.
_REGIONS_PI0, _RATIOS, _BLOCK = 0.3, (2.0, 3.0, 4.0, 5.0, 7.0, 10.0), 1000


def reproduce(folder: Path, seed: int, advance: Callable[[], object]) -> list[str]:
    """Write each figure as PDF and PNG, and its data as CSV. Return a line about each.

    `advance` is called after each of the five.
    """
    estimates_key, errors_key = jax.random.split(jax.random.key(seed))
    figures: dict[str, Callable[[Axes], Columns]] = {
        "figure1_map_regions": partial(_regions, "map"),
        "figure2_map_error": _map_error,
        "figure3_ml_regions": partial(_regions, "ml"),
        "figure4_prior_estimates": partial(_prior_estimates, estimates_key),
        "figure5_error_rates": partial(_error_rates, errors_key),
    }
    suffixes = (".pdf", ".png", ".csv")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"cannot make the folder {folder}: {error.strerror}") from None
    paths = {name: [folder / f"{name}{suffix}" for suffix in suffixes] for name in figures}
    for path in (path for three in paths.values() for path in three):
        check_destination(path, suffixes)

    for name, draw in figures.items():
        *pictures, data = paths[name]
        # Each call is made once, so NumPy is done before JAX could have compiled it.
        with drawing(*pictures) as figure, running_in("numpy"):
            columns = draw(figure.subplots())
        write_columns(
            data,
            dict(zip(columns, map(np.ravel, np.broadcast_arrays(*columns.values())), strict=True)),
        )
        advance()
    return [f"Wrote {folder / name}.pdf, .png and .csv" for name in figures]


def _regions(rule: FixedRule, axes: "Axes") -> Columns:
    link = binary(_RATIO, 1.0, _REGIONS_PI0)
    y = np.linspace(-_RATIO / 2, _RATIO / 2, 2001)
    symbols, priors = (np.asarray(x)[:, None] for x in (link.symbols, link.priors))
    weighted = priors * np.asarray(pdf(y[None] - symbols, _RATIO, 1.0))
    decision = np.asarray(decide(link, y, rule))

    for bit, colour in enumerate((COLOURS[1], COLOURS[0])):
        axes.plot(
            y, weighted[bit], color=colour, label=rf"$\pi_{bit}\, f_W^\Delta(\tilde y - h_{bit})$"
        )
        axes.fill_between(
            y,
            weighted[bit],
            where=decision != bit,
            color=colour,
            alpha=0.3,
            linewidth=0,
            label=f"Errors on {bit}",
        )
        axes.fill_between(
            y,
            -0.02,
            -0.008,
            where=decision == bit,
            color=colour,
            linewidth=0,
            label=f"Decide {bit}",
        )
    pe = float(error_probability(link, rule))
    axes.set_title(
        rf"{RULE_NAMES[rule]} rule, {_RATIO_LABEL}, $\pi_0$ = {_REGIONS_PI0}: $P_e$ = {pe:.4f}"
    )
    axes.set_xticks(
        np.linspace(y[0], y[-1], 5), [r"$-\Delta/2$", "$h_0$", "0", "$h_1$", r"$\Delta/2$"]
    )
    axes.set(xlabel=r"$\tilde y$", ylabel="Weighted likelihood", xlim=(y[0], y[-1]))
    axes.legend(loc="upper left", ncols=2, columnspacing=1.0)
    return {
        "y": y,
        "weighted_density_0": weighted[0],
        "weighted_density_1": weighted[1],
        "decision": decision,
    }


def _map_error(axes: "Axes") -> Columns:
    ratio, pi0 = np.array(_RATIOS)[:, None], np.arange(401)[None] / 400
    pe = np.asarray(error_probability(binary(ratio, 1.0, pi0)))
    for value, curve, colour in zip(_RATIOS, pe, COLOURS, strict=False):
        axes.plot(pi0[0], curve, color=colour, label=rf"$\Delta/\sigma$ = {value:g}")
    axes.set(
        xlabel=r"$\pi_0$",
        ylabel=r"$P_e(\delta_{\pi_0})$",
        xlim=(0, 1),
        ylim=(0, 0.52),
        title="Error probability of the MAP rule",
    )
    axes.legend()
    return {"ratio": ratio, "pi0": pi0, "analytic": pe}


def _draw_runs(
    axes: "Axes", runs: HostArray, colour: str, **style: Any
) -> tuple[HostArray, HostArray]:
    """The mean of the runs, in a band of one standard deviation."""
    mean, deviation = runs.mean(0), runs.std(0, ddof=1)
    axes.plot(_PRIORS, mean, color=colour, **style)
    axes.fill_between(
        _PRIORS, mean - deviation, mean + deviation, color=colour, alpha=0.2, linewidth=0
    )
    axes.set(xlabel=r"$\pi_0$", xlim=(0, 0.5))
    return mean, deviation


def _prior_estimates(key: Array, axes: "Axes") -> Columns:
    link, blocks, moments = binary(_RATIO, 1.0, _PRIORS), (200, 1000), []
    for block, colour in zip(blocks, (COLOURS[1], COLOURS[0]), strict=True):
        _, y = sample(jax.random.fold_in(key, block), link, (block, _RUNS))
        estimates = np.asarray(estimate_prior(link, y, axis=0))[..., 0]
        moments.append(_draw_runs(axes, estimates, colour, label=f"$N$ = {block}"))
    axes.plot(_PRIORS, _PRIORS, "--", color="black", linewidth=1, label=r"True $\pi_0$")
    axes.set_ylabel(r"$\hat\pi_0$")
    axes.set_title(f"Two-step estimate, {_RATIO_LABEL}: {_RUNS_LABEL}")
    axes.legend()
    mean, deviation = np.swapaxes(moments, 0, 1)
    return {
        "block": np.array(blocks)[:, None],
        "pi0": _PRIORS[None],
        "mean": mean,
        "std": deviation,
    }


def _error_rates(key: Array, axes: "Axes") -> Columns:
    link, rows = binary(_RATIO, 1.0, _PRIORS), []
    bits, y = sample(key, link, (_BLOCK, _RUNS))
    finer = np.arange(20 * _FINER + 1) / (40 * _FINER)
    for place, rule in enumerate(RULES):
        rates = (np.asarray(decide(link, y, rule, axis=0)) != np.asarray(bits)).mean(0)
        exact = np.asarray(error_probability(binary(_RATIO, 1.0, finer), rule, _BLOCK))
        rows.append((rates.mean(0), rates.std(0, ddof=1), exact[::_FINER]))
        axes.plot(finer, exact, color=COLOURS[place], **line_style(place))
        look = marker_style(place, place, len(RULES))
        look |= {"color": COLOURS[place], "zorder": 3}
        label = RULE_NAMES[rule]
        axes.errorbar(_PRIORS, *rows[-1][:2], linestyle="", elinewidth=0.7, label=label, **look)
    axes.set(xlabel=r"$\pi_0$", ylabel="Symbol error rate", xlim=(-0.012, 0.512))
    axes.set_title(f"{_RATIO_LABEL}, $N$ = {_BLOCK}: {_RUNS_LABEL}")
    axes.legend(loc="lower right", title="Lines are exact", title_fontsize=10.5)
    mean, deviation, analytic = np.swapaxes(rows, 0, 1)
    return {
        "rule": np.array(RULES)[:, None],
        "pi0": _PRIORS[None],
        "mean": mean,
        "std": deviation,
        "analytic": analytic,
    }
