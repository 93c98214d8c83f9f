"""A user's own trial, over a grid."""

import inspect
import math
import os
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from modjax._core.numerics import checks
from modjax._core.numerics.types import Number
from modjax._runs.engine import processes
from modjax._runs.engine.kernel import Task
from modjax._runs.engine.rounds import MiscountError, Progress, rounds
from modjax._runs.kernels.user_trial import (
    HostTrial,
    TracedTrial,
    Trial,
    TrialError,
    failure_in_launch,
)
from modjax._runs.statistics.stop_rules import StopRule
from modjax._runs.statistics.tally import Tally
from modjax._runs.storage import datasets
from modjax._runs.studies.settings import MAX_SAMPLES, checked_stops
from modjax._runs.studies.source_digest import source_digest
from modjax._runs.studies.supervision import Output, Phase, Study, supervise
from modjax._runs.studies.trial_axes import Axes, as_traced, checked_axes, hashes, traced_axes

if TYPE_CHECKING:
    import xarray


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
        self._axes = checked_axes(over)
        _check_signature(trial, list(self._axes))
        traced = traced_axes(self._axes, static)
        self._traced = [] if host else traced

        shape = [len(axis) for axis in self._axes.values()]
        places = dict(zip(self._axes, np.indices(shape).reshape(-1, math.prod(shape)), strict=True))
        self._values = {name: self._axes[name][at] for name, at in places.items()}
        self._points = [as_traced(name, self._values[name]) for name in self._traced]
        self._streams = np.zeros(math.prod(shape), np.int64)
        # Points that differ only in traced values share a kernel, which is the first one's.
        self._leaders = np.zeros_like(self._streams)
        for name, at in places.items():
            self._streams ^= hashes(name, self._axes[name])[at]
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
        self._notes = notes | {"trial_failed": ""}
        self.layout = datasets.Layout(datasets.TRIALS, axes, settings, notes=self._notes)
        self.tally = Tally.empty(len(self._streams), len(self._metrics))
        self.known = np.zeros_like(self.tally.samples)

    def phases(self) -> Iterator[Phase]:
        remaining = self.stop_rule.remaining(self.tally) / self.known.shape[1]
        yield Phase("Running", "trials", remaining, self._run())

    def restore(self, saved: "xarray.Dataset") -> None:
        super().restore(saved)
        started = self.tally.samples[:, 0] > 0
        leaders = np.unique(self._leaders[started]).tolist()
        # Other releases and platforms trace a trial differently, which leaves only its source.
        now = datasets.environment()
        comparable = all(saved.attrs.get(x) == now[x] for x in ("modjax_version", "jax_version"))
        comparable &= (saved.attrs.get("device") == "cpu") == (now["device"] == "cpu")
        if saved.attrs.get("trial_source") != self.layout.notes["trial_source"] and leaders:
            mended = bool(saved.attrs.get("trial_failed"))
            if not self._fingerprints_suffice(leaders, comparable, mended):
                raise ValueError("the trial's code, or a value that it reads, has changed")
        for leader in leaders:
            kernel, rows = self._kernel(leader), started & (self._leaders == leader)
            differs = (self.known[rows] != kernel.fingerprint).any() and (self._host or comparable)
            if differs or (self.tally.outcomes[rows] != list(kernel.outcomes.values())).any():
                how = ", or does not draw all its random numbers from its seed" * self._host
                raise ValueError(f"the trial has changed{how}")
            self.known[rows] = kernel.fingerprint

    def _fingerprints_suffice(self, leaders: list[int], comparable: bool, mended: bool) -> bool:
        """Whether they can show that a trial whose source has changed still does the same."""
        kernels = map(self._kernel, leaders)
        if self._host:
            return mended and any(isinstance(x, HostTrial) and x.saw_errors for x in kernels)
        return comparable and not any(
            isinstance(x, TracedTrial) and x.calls_python for x in kernels
        )

    def _point(self, row: int) -> dict[str, Any]:
        return {name: values[row].item() for name, values in self._values.items()}

    def _kernel(self, leader: int) -> TracedTrial | HostTrial:
        if leader not in self._kernels:
            point, stream = self._point(leader), int(self._streams[leader])
            self._kernels[leader] = (
                HostTrial(self._trial, point, self._seed, stream, self._metrics)
                if self._host
                else TracedTrial.of(self._trial, point, self._traced, self._metrics)
            )
        return self._kernels[leader]

    def _run(self) -> Iterator[Progress]:
        unfinished = self.stop_rule.reasons(self.tally)[:, 0] == ""
        try:
            for leader in np.unique(self._leaders[unfinished]).tolist():
                yield from self._run_points(leader)
        except ValueError as error:  # From another process, it is no `TrialError`.
            self._notes["trial_failed"] = str(error)
            raise

    def _run_points(self, leader: int) -> Iterator[Progress]:
        with processes.Exchange():
            kernel = self._kernel(leader)
        del self._kernels[leader]
        facts = {"what the trial computes": f"{kernel.fingerprint % 2**64:x}"}
        if isinstance(kernel, HostTrial) or kernel.calls_python:
            facts["the trial's source"] = self.layout.notes["trial_source"]
        processes.require_agreement(facts)

        rows, columns = self._leaders == leader, self.known.shape[1]
        self.known[rows] = kernel.fingerprint
        self.tally.outcomes[rows] = list(kernel.outcomes.values())
        task = Task(kernel, self._points, range(columns))
        try:
            for step in rounds([task], self.tally, self.stop_rule, self._seed, self._streams, rows):
                yield Progress(step.drawn / columns, step.settled / columns)
        except (TrialError, MiscountError, processes.PeerFailedError, processes.PeerLostError):
            raise
        except Exception as error:
            if self._host:
                raise
            first = np.argmax(rows & (self.stop_rule.reasons(self.tally)[:, 0] == ""))
            raise failure_in_launch(self._point(int(first)), error) from error


def _check_signature(trial: Trial, names: list[str]) -> None:
    if not callable(trial):
        raise ValueError(f"trial must be a function, got {trial!r}")
    try:
        inspect.signature(trial).bind(None, **dict.fromkeys(names))
    except TypeError as error:
        wanted = ", ".join(["key", *(f"{name}=..." for name in names)])
        raise ValueError(f"the trial must take a call as trial({wanted}): {error}") from None
