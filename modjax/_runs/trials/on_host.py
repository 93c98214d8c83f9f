"""A trial that is called as plain Python."""

import contextlib
import functools
import hashlib
import itertools
import math
import threading
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from modjax._core.numerics.bad_input import Check, watched_by
from modjax._core.numerics.types import HostArray, HostCounts
from modjax._runs.engine.jax_on_host import full_precision
from modjax._runs.engine.kernel import HostKernel
from modjax._runs.trials import outcomes, randomness
from modjax._runs.trials.marks import mark
from modjax._runs.trials.outcomes import Point, Trial, TrialError

_FALSE_ALARMS = 1e-12
"""At most this often, a trial that uses its seed repeats itself as one that does not."""


class _Call(NamedTuple):
    number: int
    flags: dict[str, HostArray]
    """For each metric, with a row for each trial."""
    errors: HostCounts
    """Of each trial and metric."""
    cause: str
    """The bad input that a modjax function met under the trial's own `jit`, or ""."""


class HostTrial(HostKernel):
    """The trial at one point. Its call number n gives the trials from n × `unit` on.

    Attributes:
        first_invalid: The number and cause of the first call here that met bad input.
        warning: What is wrong with its random numbers, or "".
        may_repeat: Whether a call is still to be made twice, to see that it gives the same.
    """

    fields = 4

    def __init__(
        self, trial: Trial, point: Point, seed: int, stream: int, metrics: list[str] | None
    ) -> None:
        self._trial, self._point, self._metrics = trial, point, metrics
        # Seeds of 32 bits suit every library. An odd stride repeats none within a point.
        mixed = np.random.SeedSequence([seed, stream]).generate_state(2).tolist()
        self._first_seed, self._stride = mixed[0], mixed[1] | 1

        self._latest = first = self._call(0)
        self._metrics, self.unit = list(first.flags), len(first.errors)
        self.outcomes = {name: x.shape[1] for name, x in first.flags.items()}
        self.saw_errors = bool(first.errors.any())
        """Without any, the fingerprint says little."""
        sample = repr((self.unit, self.outcomes)).encode() + first.errors.tobytes()
        self.fingerprint = outcomes.as_fingerprint(hashlib.sha256(sample).digest())

        self.first_invalid: tuple[int, str] | None = None
        self.warning = "" if randomness.reads_first_argument(trial) else randomness.IGNORES_SEED
        self.may_repeat = True
        self._first_errors: HostCounts | None = first.errors
        self._log_odds_of_repeats = 0.0

    def totals(self, start: int, stop: int) -> HostCounts:
        totals = np.zeros((len(self.outcomes), self.fields), np.int64)
        for number in range(start // self.unit, -(-stop // self.unit)):
            if number != self._latest.number:  # A look at the stop rules may fall within a call.
                self._latest = self._checked_call(number)
            self._look_at(self._latest)
            first = number * self.unit
            errors = self._latest.errors[max(start - first, 0) : stop - first]
            # Which trial of the call met the bad input is not known, so all of them count.
            totals += outcomes.totals(errors, np.full(len(errors), bool(self._latest.cause)), np)
        return totals

    def _look_at(self, call: _Call) -> None:
        if call.cause and not self.first_invalid:
            self.first_invalid = call.number, call.cause
        if self.may_repeat and any(x.any() and not x.all() for x in call.flags.values()):
            self.may_repeat = False
            with contextlib.suppress(TrialError):  # This call is ours, and must not end the run.
                if not np.array_equal(self._call(call.number).errors, call.errors):
                    self.warning = self.warning or randomness.DRAWS_BESIDE_SEED

    def _checked_call(self, number: int) -> _Call:
        call = self._call(number)
        shapes = {name: x.shape for name, x in call.flags.items()}
        if shapes != {name: (self.unit, size) for name, size in self.outcomes.items()}:
            raise outcomes.refusal(
                self._point,
                f"returned {self.unit} trials of sizes {self.outcomes}, and later {shapes}; "
                "return the same shapes from every call at a point",
            )
        if number and self._first_errors is not None:
            if np.array_equal(call.errors, self._first_errors):
                self._log_odds_of_repeats += call.errors.any() and randomness.log_orders(
                    call.errors
                )
            else:
                self._first_errors = None
            if self._log_odds_of_repeats > -math.log(_FALSE_ALARMS):
                self.warning, self._first_errors = randomness.IGNORES_SEED, None
        return call

    def _call(self, number: int) -> _Call:
        if number >= 2**32:
            raise outcomes.refusal(
                self._point, "has used up its seeds; return more trials from each call"
            )
        seed = (self._first_seed + number * self._stride) % 2**32
        recorder = _recorder(threading.get_ident())
        recorder.causes.clear()
        try:
            with watched_by(recorder), full_precision():
                result = self._trial(seed, **self._point)
        except (Exception, SystemExit) as error:
            remedy = f"calling it with the seed {seed} repeats this; fix it"
            raise outcomes.failure(self._point, error, remedy) from error
        flags = outcomes.checked_flags(result, self._point, self._metrics)
        shapes = {name: np.shape(x) for name, x in flags.items()}
        if len({shape[:1] for shape in shapes.values()}) > 1 or () in shapes.values():
            raise outcomes.refusal(
                self._point,
                f"returned shapes {shapes}; on the host, the first axis of every array must count "
                "the same independent trials",
            )
        flags = {name: np.asarray(x).reshape(shapes[name][0], -1) for name, x in flags.items()}
        errors = np.stack([x.sum(1, dtype=np.int64) for x in flags.values()], -1)
        jax.effects_barrier()
        return _Call(number, flags, errors, min(recorder.causes.items(), default=(0, ""))[1])


class _Recorder:
    """A watcher whose marks report here as they run, under their number in the order of tracing."""

    def __init__(self) -> None:
        self.causes: dict[int, str] = {}
        self._numbers = itertools.count()

    def __call__(self, check: Check, good: Array, value: Array) -> None:
        mark(check, good, value, functools.partial(self.causes.setdefault, next(self._numbers)))


@functools.cache
def _recorder(thread: int) -> _Recorder:
    """The same for all the runs of a thread, so that the trial's own programs compile once."""
    return _Recorder()
