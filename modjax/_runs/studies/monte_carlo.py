"""A user's own trial, over a grid."""

import contextlib
import functools
import inspect
import math
import os
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from modjax._core.numerics import checks
from modjax._core.numerics.types import HostCounts, Number
from modjax._runs.engine import processes
from modjax._runs.engine.kernel import Task
from modjax._runs.engine.rounds import MiscountError, Progress, rounds
from modjax._runs.statistics.curves import Curves
from modjax._runs.statistics.stop_rules import StopRule
from modjax._runs.statistics.tally import UNCHECKED
from modjax._runs.storage import datasets
from modjax._runs.studies.settings import MAX_SAMPLES, checked_stops
from modjax._runs.studies.source_digest import package_digest, source_digest
from modjax._runs.studies.supervision import Output, Phase, Study, supervise
from modjax._runs.studies.trial_axes import Axes, as_traced, checked_axes, hashes, traced_axes
from modjax._runs.studies.trial_checks import TrialChecks
from modjax._runs.trials.on_host import HostTrial
from modjax._runs.trials.outcomes import Point, Trial, TrialError, failure_in_launch, storable
from modjax._runs.trials.traced import TracedTrial, traced_trial

if TYPE_CHECKING:
    import xarray

_RELEASE = ("modjax_version", "modjax_source", "jax_version")
_EXPLAINED = TrialError, MiscountError, processes.PeerFailedError, processes.PeerLostError, Warning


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
    stop_below: Number | None = None,
) -> "xarray.Dataset":
    """Estimate the error rates of your own system over a grid, with all that a sweep has.

    `trial(key, **point)` runs one independent frame. It returns a boolean array with True for
    each error, or a dict of them, one for each metric. Errors within a trial may come in bursts.
    A trial's key depends only on the seed, the point's values and the trial's number.
    A warning says so if it takes other random numbers, or gives bad input to a modjax function.

    Args:
        trial: The function. JAX traces it, and it runs on every device.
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
        stop_below: As in `sweep`, along the first axis of `over`, for every metric.

    Returns:
        A dataset over the axes and `metric`, with `trials`, `failed_trials`, `samples`, `errors`,
            `estimate`, `ci_low`, `ci_high`, `stop`, `invalid_trials` and `invalid_cause`. A bare
            array is the metric "error".

    >>> def trial(key, sigma):
    ...     link = mj.pam(4, delta=8.0, sigma=sigma)
    ...     sent, y = mj.sample(key, link, 100)
    ...     wrong = mj.decide(link, y) != sent
    ...     return {"ser": wrong, "fer": wrong.any()}
    >>> result = mj.monte_carlo(trial, over={"sigma": [0.4, 0.5]}, trials=1e5)
    >>> print(f"{result.estimate.sel(sigma=0.4, metric='ser'):.3f}")
    0.012
    """
    stops = (trials, min_errors, rel_width, stop_below)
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
        stop_below: object = None,
    ) -> None:
        cap = checks.whole_number("trials", trials, 1, MAX_SAMPLES)
        stops = checked_stops(min_errors, rel_width, stop_below)
        self.stop_rule = StopRule(cap, *stops, of_trials=True)
        self._trial, self._seed, self._host = trial, checks.seed(seed), bool(host)
        self._axes = checked_axes(over)
        if stop_below is not None and not self._axes:
            raise ValueError("stop_below ends a curve along the first axis of over, which has none")
        _check_signature(trial, list(self._axes))
        traced = traced_axes(self._axes, static)
        self._traced = [] if host else traced

        shape = [len(axis) for axis in self._axes.values()]
        places = dict(zip(self._axes, np.indices(shape).reshape(-1, math.prod(shape)), strict=True))
        self._values = {name: self._axes[name][at] for name, at in places.items()}
        self._points = [as_traced(name, self._values[name]) for name in self._traced]
        streams = np.zeros(math.prod(shape), np.int64)
        # Points that differ only in traced values share a kernel, which is the first one's.
        self._leaders = np.zeros_like(streams)
        for name, at in places.items():
            streams ^= hashes(name, self._axes[name])[at]
            self._leaders = self._leaders * len(self._axes[name]) + at * (name not in self._traced)

        self._streams = streams
        self._metrics: list[str] | None = None
        self._kernels: dict[int, TracedTrial | HostTrial] = {}
        self._metrics = list(self._kernel(0).outcomes)
        settings = {
            "trials": cap,
            "seed": self._seed,
            "min_errors": self.stop_rule.min_errors,
            "rel_width": self.stop_rule.rel_width,
            "stop_below": self.stop_rule.stop_below,
            "host": int(self._host),
        }
        self._notes = {
            "trial": getattr(trial, "__name__", type(trial).__name__),
            "trial_source": source_digest(trial),
            "modjax_source": package_digest(),
            "trial_failed": "",
            "trial_warning": "",
        }
        axes = {**self._axes, "metric": np.array(self._metrics)}
        self.layout = datasets.Layout(datasets.TRIALS, axes, settings, notes=self._notes)
        contents = datasets.Contents.empty(datasets.TRIALS, len(streams), len(self._metrics))
        self.contents = contents._replace(streams=streams)
        self.tally, self._fingerprints = contents.tally, contents.known
        self.curves = Curves(self.tally, self.stop_rule, shape)
        self._checks = TrialChecks(self.contents, self._notes, self._seed, self._point)

    def phases(self) -> Iterator[Phase]:
        remaining = self.stop_rule.remaining(self.tally) / self.tally.samples.shape[1]
        yield Phase("Running", "trials", remaining, self._run())

    def restore(self, saved: "xarray.Dataset") -> "xarray.Dataset":
        super().restore(saved)
        self._notes["trial_warning"] = str(saved.attrs.get("trial_warning", ""))
        started = np.flatnonzero(self.tally.samples[:, 0])
        groups = self._sharing_a_kernel(started)
        kernels = [self._kernel_as_saved(rows[0], saved) for rows in groups]
        # Other releases and platforms trace a trial differently, which leaves only its source.
        now = {**datasets.environment(), **self._notes}
        comparable = all(saved.attrs.get(x) == now[x] for x in _RELEASE)
        comparable &= (saved.attrs.get("device") == "cpu") == (now["device"] == "cpu")
        comparable &= all([*(x.fingerprint for x in kernels), *self._fingerprints[started].flat])
        if saved.attrs.get("trial_source") != self._notes["trial_source"] and groups:
            was_fixed = bool(saved.attrs.get("trial_failed"))
            if not _shows_changes(kernels, comparable, was_fixed):
                raise ValueError("the trial's code, or a value that it reads, has changed")
        for rows, kernel in zip(groups, kernels, strict=True):
            differs = (self._fingerprints[rows] != kernel.fingerprint).any()
            resized = (self.tally.outcomes[rows] != list(kernel.outcomes.values())).any()
            if resized or (differs and (self._host or comparable)):
                how = ", or does not draw all its random numbers from its key or seed"
                raise ValueError(f"the trial has changed{how}")
            self._fingerprints[rows] = self._kernel(rows[0]).fingerprint
        return saved

    def _sharing_a_kernel(self, rows: HostCounts) -> list[HostCounts]:
        rows = rows[np.argsort(self._leaders[rows], stable=True)]
        return np.split(rows, np.flatnonzero(np.diff(self._leaders[rows])) + 1) if len(rows) else []

    def _point(self, row: int) -> dict[str, Any]:
        return {name: values[row].item() for name, values in self._values.items()}

    def _kernel(self, row: int) -> TracedTrial | HostTrial:
        if (leader := int(self._leaders[row])) not in self._kernels:
            axes = {name: self._axes[name] for name in self._traced}
            self._kernels[leader] = self._new_kernel(leader, self._point(leader), axes)
        return self._kernels[leader]

    def _kernel_as_saved(self, row: int, saved: "xarray.Dataset") -> TracedTrial | HostTrial:
        """An axis of integers may have grown into one of floats, which gives another program."""
        types = {name: saved[name].dtype for name in self._axes}
        changed = [name for name, x in self._axes.items() if x.dtype.kind != types[name].kind]
        changed = [name for name in changed if types[name].kind in "biuf" and not self._host]
        if not changed:
            return self._kernel(row)
        values = {name: self._values[name][row].astype(types[name]).item() for name in changed}
        axes = {name: saved[name].values for name in self._traced}
        return self._new_kernel(row, self._point(row) | values, axes)

    def _new_kernel(
        self, row: int, point: Point, traced: dict[str, Any]
    ) -> TracedTrial | HostTrial:
        if self._host:
            return HostTrial(self._trial, point, self._seed, int(self._streams[row]), self._metrics)
        return traced_trial(self._trial, point, traced, self._metrics)

    def _run(self) -> Iterator[Progress]:
        self._checks.repeat_warnings()
        try:
            for rows in self._sharing_a_kernel(np.arange(len(self._leaders))):
                yield from self._run_points(rows)
                self._kernels.pop(int(rows[0]), None)
        except ValueError as error:  # From another process, it is no `TrialError`.
            self._notes["trial_failed"] = storable(str(error))
            raise

    def _run_points(self, rows: HostCounts) -> Iterator[Progress]:
        """Those that share a kernel, which is made only if one of them needs it."""
        task, columns = None, self.tally.samples.shape[1]
        if len(unchecked := rows[self.tally.invalid[rows, 0] == UNCHECKED]):
            task = self._task(rows)
            with self._naming_failures(unchecked):
                self._checks.check_old_counts(task, unchecked)
        for turn in self.curves.in_turn(rows):
            if self.stop_rule.remaining(self.tally.at(turn)):
                task = task or self._task(rows)
                look = functools.partial(self._checks.after_round, task)
                run = self.tally, self.stop_rule, self._seed, self._streams, turn, look
                with self._naming_failures(turn):
                    for step in rounds([task], *run):
                        yield Progress(step.drawn / columns, step.settled / columns)

    @contextlib.contextmanager
    def _naming_failures(self, rows: HostCounts) -> Iterator[None]:
        try:
            yield
        except _EXPLAINED:
            raise
        except Exception as error:
            if self._host:
                raise
            first = rows[np.argmax(self.stop_rule.reasons(self.tally.at(rows))[:, 0] == "")]
            raise failure_in_launch(self._point(first), error) from error

    def _task(self, rows: HostCounts) -> Task:
        with processes.Exchange():
            kernel = self._kernel(rows[0])
        facts = {"what the trial computes": f"{kernel.fingerprint % 2**64:x}"}
        if isinstance(kernel, HostTrial) or kernel.calls_python:
            facts["the trial's source"] = self._notes["trial_source"]
        processes.require_agreement(facts)
        self._fingerprints[rows] = kernel.fingerprint
        self.tally.outcomes[rows] = list(kernel.outcomes.values())
        self._checks.before_rounds(kernel, int(rows[0]))
        return Task(kernel, self._points, range(len(kernel.outcomes)))


def _shows_changes(kernels: list[Any], comparable: bool, was_fixed: bool) -> bool:
    """Whether fingerprints can show that a trial whose source has changed still does the same."""
    if isinstance(kernels[0], HostTrial):
        return was_fixed and any(kernel.saw_errors for kernel in kernels)
    return comparable and not any(kernel.calls_python for kernel in kernels)


def _check_signature(trial: Trial, names: list[str]) -> None:
    if not callable(trial):
        raise ValueError(f"trial must be a function, got {trial!r}")
    try:
        inspect.signature(trial).bind(None, **dict.fromkeys(names))
    except TypeError as error:
        wanted = ", ".join(["key", *(f"{name}=..." for name in names)])
        raise ValueError(f"the trial must take a call as trial({wanted}): {error}") from None
