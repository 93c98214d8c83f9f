"""A user's own trial, over a grid."""

import hashlib
import inspect
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from modjax._core.numerics import checks
from modjax._core.numerics.types import ArrayLike, HostArray, HostCounts, Number
from modjax._runs.engine import processes
from modjax._runs.engine.kernel import Task
from modjax._runs.engine.rounds import Progress, rounds
from modjax._runs.kernels.user_trial import HostTrial, TracedTrial, Trial
from modjax._runs.statistics.stop_rules import StopRule
from modjax._runs.statistics.tally import Tally
from modjax._runs.storage import datasets
from modjax._runs.studies.grids import require_distinct
from modjax._runs.studies.settings import MAX_POINTS, MAX_SAMPLES, checked_stops
from modjax._runs.studies.supervision import Output, Phase, Study, supervise
from modjax._runs.studies.trial_source import source_digest

if TYPE_CHECKING:
    import xarray

Axes = Mapping[str, ArrayLike | str | Sequence[str]]


def monte_carlo(
    trial: Callable[..., Any],
    over: Axes | None = None,
    trials: Number = 1e6,
    seed: Number = 0,
    static: str | Iterable[str] = (),
    host: bool = False,
    min_errors: Number | None = None,
    rel_width: Number | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    *,
    force: bool = False,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Estimate the error rates of your own system over a grid, with all that a sweep has.

    `trial(key, **point)` runs one independent frame. It returns a boolean array with True for
    each error, or a dict of them, one for each metric. Errors within a trial may come in bursts.
    A trial's key depends only on the seed, the point's values and the trial's number.

    Args:
        trial: The function. It is traced once, and runs on every device.
        over: The values of each axis, as numbers or as strings. Numbers arrive traced.
        trials: How many to run at each point. With a stop rule, the most to run.
        seed: From 0 to 2⁶³ - 1.
        static: Axes whose numbers must arrive concrete, such as those that set a shape.
        host: Call the trial as plain Python, with an integer seed in place of the key. It returns
            NumPy or PyTorch arrays, whose first axis counts independent trials.
        min_errors: Stop a point once each metric has this many failed trials.
        rel_width: Stop a point once each metric has an interval this narrow.
        out: As in `sweep`.
        resume: As in `sweep`. It is refused if the trial can be seen to have changed.
        force: As in `sweep`.
        progress: As in `sweep`.

    Returns:
        A dataset over the axes and `metric`, with `trials`, `failed_trials`, `samples`, `errors`,
            `estimate`, `ci_low`, `ci_high` and `stop`. A bare array is the metric "error".

    >>> def trial(key, sigma):
    ...     link = mj.pam(4, delta=8.0, sigma=sigma)
    ...     sent, y = mj.sample(key, link, 100)
    ...     wrong = mj.decide(link, y) != sent
    ...     return {"ser": wrong, "fer": wrong.any()}
    >>> result = mj.monte_carlo(trial, over={"sigma": [0.4, 0.5]}, trials=1e5)
    >>> print(f"{result.estimate.sel(sigma=0.4, metric='ser'):.3f}")
    0.012
    """
    stops = (trials, min_errors, rel_width)
    return supervise(
        lambda: MonteCarlo(trial, over or {}, seed, static, host, *stops),
        Output(out, resume, force, progress),
    )


class MonteCarlo(Study):
    def __init__(
        self,
        trial: Trial,
        over: Axes,
        seed: object,
        static: str | Iterable[str],
        host: bool,
        trials: object,
        min_errors: object,
        rel_width: object,
    ) -> None:
        cap = checks.whole_number("trials", trials, 1, MAX_SAMPLES)
        self.stop_rule = StopRule(cap, *checked_stops(min_errors, rel_width), of_trials=True)
        self._trial, self._seed, self._host = trial, checks.seed(seed), bool(host)
        self._axes = _checked_axes(over)
        _check_signature(trial, list(self._axes))
        traced = _traced_axes(self._axes, static)
        self._traced = [] if host else traced

        shape = [len(axis) for axis in self._axes.values()]
        places = dict(zip(self._axes, np.indices(shape).reshape(-1, math.prod(shape)), strict=True))
        self._values = {name: self._axes[name][at] for name, at in places.items()}
        self._points = [_as_traced(name, self._values[name]) for name in self._traced]
        self._streams = np.zeros(math.prod(shape), np.int64)
        # Points that differ only in traced values share a kernel, which is the first one's.
        self._leaders = np.zeros_like(self._streams)
        for name, at in places.items():
            self._streams ^= _hashes(name, self._axes[name])[at]
            self._leaders = self._leaders * len(self._axes[name]) + at * (name not in self._traced)

        self._metrics: list[str] | None = None
        self._kernels: dict[int, TracedTrial | HostTrial] = {}
        self._metrics = list(self._kernel(0).outcomes)
        settings = {
            "trials": cap,
            "seed": self._seed,
            "min_errors": self.stop_rule.min_errors,
            "rel_width": self.stop_rule.rel_width,
            "host": int(self._host),
        }
        notes = {"trial": getattr(trial, "__name__", type(trial).__name__)}
        notes["trial_source"] = source_digest(trial)
        axes = {**self._axes, "metric": np.array(self._metrics)}
        self.layout = datasets.Layout(datasets.TRIALS, axes, settings, notes=notes)
        self.tally = Tally.empty(len(self._streams), len(self._metrics))
        self.known = np.zeros_like(self.tally.samples)

    def phases(self) -> Iterator[Phase]:
        remaining = self.stop_rule.remaining(self.tally) / self.known.shape[1]
        yield Phase("Running", "trials", remaining, self._run())

    def restore(self, saved: "xarray.Dataset") -> None:
        super().restore(saved)
        # Other releases and platforms trace a trial differently, which leaves only its source.
        now = datasets.environment()
        alike = all(saved.attrs.get(x) == now[x] for x in ("modjax_version", "jax_version"))
        alike &= (saved.attrs.get("device") == "cpu") == (now["device"] == "cpu")
        started = self.tally.samples[:, 0] > 0
        same_source = saved.attrs.get("trial_source") == self.layout.notes["trial_source"]
        if started.any() and not same_source and (self._host or not alike):
            raise ValueError("the trial's code, or a value that it reads, has changed")
        for leader in np.unique(self._leaders[started]).tolist():
            fingerprint, rows = self._kernel(leader).fingerprint, self._leaders == leader
            if (self.known[rows & started] != fingerprint).any() and (self._host or alike):
                how = ", or does not draw all its random numbers from its seed" * self._host
                raise ValueError(f"the trial has changed{how}")
            self.known[rows] = fingerprint

    def _kernel(self, leader: int) -> TracedTrial | HostTrial:
        if leader not in self._kernels:
            point = {name: values[leader].item() for name, values in self._values.items()}
            stream = int(self._streams[leader])
            self._kernels[leader] = (
                HostTrial(self._trial, point, self._seed, stream, self._metrics)
                if self._host
                else TracedTrial.of(self._trial, point, self._traced, self._metrics)
            )
        return self._kernels[leader]

    def _run(self) -> Iterator[Progress]:
        columns = self.known.shape[1]
        unfinished = self.stop_rule.reasons(self.tally)[:, 0] == ""
        for leader in np.unique(self._leaders[unfinished]).tolist():
            with processes.Exchange():
                kernel = self._kernel(leader)
            del self._kernels[leader]
            processes.require_agreement(self._facts(kernel))
            rows = self._leaders == leader
            self.known[rows] = kernel.fingerprint
            self.tally.outcomes[rows] = list(kernel.outcomes.values())
            task = Task(kernel, self._points, range(columns))
            for step in rounds([task], self.tally, self.stop_rule, self._seed, self._streams, rows):
                yield Progress(step.drawn / columns, step.settled / columns)

    def _facts(self, kernel: TracedTrial | HostTrial) -> dict[str, str]:
        # On the host, another processor may round differently, so the results are not compared.
        what = (
            self.layout.notes["trial_source"] if self._host else f"{kernel.fingerprint % 2**64:x}"
        )
        return {"the trial": what, "its sizes": f"{kernel.unit} × {kernel.outcomes}"}


def _checked_axes(over: Axes) -> dict[str, HostArray]:
    if not isinstance(over, Mapping):
        raise ValueError(f'over must be a dict such as {{"snr_db": [10, 12]}}, got {over!r}')
    axes = {name: _axis(name, values) for name, values in over.items()}
    if (size := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise ValueError(f"a grid may have at most {MAX_POINTS:,} points, got {size:,}")
    return axes


def _axis(name: str, values: Any) -> HostArray:
    if not (isinstance(name, str) and name.isidentifier()):
        raise ValueError(f"an axis is named after an argument of the trial, got {name!r}")
    if name in (*datasets.COLUMNS[datasets.TRIALS], "metric") or name.startswith("state_"):
        raise ValueError(f"the result has its own {name!r}, so give that axis another name")
    try:
        items = np.atleast_1d(np.asarray(values, object))
        words = items.size and all(isinstance(item, str) for item in items)
        axis = (
            items.astype(str) if words else np.atleast_1d(np.array(checks.as_array(name, values)))
        )
    except (TypeError, ValueError):
        axis = None
    if axis is None or axis.ndim > 1:
        raise ValueError(
            f"{name} must be a flat list of numbers or of strings, got {values!r}; "
            "for anything else, sweep over names or indices and look it up in the trial"
        )
    require_distinct(name, axis)
    if axis.dtype.kind == "f":
        checks.require(name, axis, lambda x: ~np.isnan(x), "not be NaN")
    return axis


def _traced_axes(axes: dict[str, HostArray], static: str | Iterable[str]) -> list[str]:
    names = [static] if isinstance(static, str) else list(static)
    if unknown := [name for name in names if name not in axes]:
        raise ValueError(f"static names {unknown[0]!r}, which is not among the axes {list(axes)}")
    return [name for name, axis in axes.items() if name not in names and axis.dtype.kind != "U"]


def _as_traced(name: str, values: HostArray) -> HostArray:
    narrow = jax.dtypes.canonicalize_dtype(type(values[0].item()))
    with np.errstate(over="ignore"):
        traced = values.astype(narrow)
    fits = np.isclose(traced, values, rtol=1e-6 * (narrow.kind == "f"), atol=0)
    rule = f"fit {narrow} to be traced (name it in static, or turn on x64)"
    checks.require(name, values, lambda _: fits, rule)
    return traced


def _hashes(name: str, axis: HostArray) -> HostCounts:
    """63 bits for each value, which do not depend on its place, nor on whether 2 is written 2.0."""
    values = (int(x) if isinstance(x, float) and x.is_integer() else x for x in axis.tolist())
    digests = b"".join(hashlib.sha256(f"{name}={x!r}".encode()).digest()[:8] for x in values)
    return np.frombuffer(digests, "<i8") & (2**63 - 1)


def _check_signature(trial: Trial, names: list[str]) -> None:
    if not callable(trial):
        raise ValueError(f"trial must be a function, got {trial!r}")
    try:
        inspect.signature(trial).bind(None, **dict.fromkeys(names))
    except TypeError as error:
        wanted = ", ".join(["key", *(f"{name}=..." for name in names)])
        raise ValueError(f"the trial must take a call as trial({wanted}): {error}") from None
