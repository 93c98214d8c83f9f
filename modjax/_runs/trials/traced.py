"""A trial that JAX traces, and runs on the devices."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from modjax._core.draws.random_numbers import Stream, philox, round_keys
from modjax._core.numerics.bad_input import Check, Watcher, watched_by
from modjax._core.numerics.dispatch import tracing_afresh
from modjax._core.numerics.types import HostArray
from modjax._runs.engine.jax_on_host import full_precision, own_settings
from modjax._runs.engine.kernel import Kernel, Tile
from modjax._runs.trials import (
    callbacks,
    integer_axes,
    lapack,
    outcomes,
    programs,
    randomness,
    watching,
)
from modjax._runs.trials.marks import mark
from modjax._runs.trials.outcomes import Point, Trial, TrialError
from modjax._runs.trials.programs import Program
from modjax._runs.trials.small_products import written_out

_WORDS = jax.ShapeDtypeStruct((2,), np.uint32)
_MOST_TRACES = 30
_SCRATCH_FOR_BATCHES, _SCRATCH_FOR_EACH = 2**13, 2**19
"""A callback is slow, and also runs for the unused end of a tile. On a CPU, these floors on a
trial's scratch keep a tile to 1024 trials, or to 16 if each trial has a call of its own."""


def traced_trial(
    trial: Trial, point: Point, axes: Mapping[str, HostArray], metrics: list[str] | None
) -> "TracedTrial":
    """Trace a trial at a point, in the caller's precision. `axes` are those that arrive traced."""
    counter = _ErrorCounter(trial, point, list(axes), metrics)
    with own_settings(counter.x64):
        program = counter.trace()
        try:
            return _InspectedTrial(counter, program, axes)
        except TrialError:
            raise
        except Exception:  # A later JAX may describe its programs in some other way.
            return _OpaqueTrial(counter)


class _ErrorCounter:
    """The trial as a function from the words of a key and the traced values to counts of errors."""

    def __init__(
        self, trial: Trial, point: Point, traced: list[str], metrics: list[str] | None
    ) -> None:
        self.trial, self.point, self._traced, self._metrics = trial, point, traced, metrics
        self.x64, self.outcomes = jax.enable_x64.value, dict[str, int]()
        # As Python numbers the values are weakly typed, and so take on the trial's precision.
        self.examples = _WORDS, *(point[name] for name in traced)

    def __call__(self, words: Array, *values: Array) -> Array:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        try:
            result = self.trial(
                key, **{**self.point, **dict(zip(self._traced, values, strict=True))}
            )
        except (Exception, SystemExit) as error:
            raise outcomes.failure(self.point, error, self._remedy(error)) from error
        flags = outcomes.checked_flags(result, self.point, self._metrics)
        self.outcomes = {name: np.size(x) for name, x in flags.items()}
        return jnp.stack([jnp.sum(x, dtype=jnp.int32) for x in flags.values()])

    @contextlib.contextmanager
    def settings(self, watcher: Watcher | None = None) -> Iterator[None]:
        with jax.enable_x64(self.x64), full_precision(), watched_by(watcher):
            yield

    def trace(self) -> Program:
        with self.settings(mark):
            return jax.make_jaxpr(self)(*self.examples)

    def _remedy(self, error: BaseException) -> str:
        on_host = "if it uses NumPy or PyTorch, pass host=True (--host)"
        text = outcomes.text_of(error).lower()
        about_tracers = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
        if not (about_tracers or "trace" in text or "concrete" in text):
            return f"fix it; it is traced by JAX, so {on_host}"
        if not self._traced:
            return f"it cannot be traced; {on_host}"
        return (
            f"it cannot be traced; if it needs a concrete {' or '.join(self._traced)}, name that "
            f"axis in static= (--static), and {on_host}"
        )


class TracedTrial(Kernel):
    """Its points hold the values of the traced axes.

    Attributes:
        fingerprint: Of its program, or 0 if that cannot be read.
        warning: Why its result may mislead, or "".
    """

    fields, tested = 4, False
    fingerprint, warning = 0, ""

    def __init__(self, counter: _ErrorCounter) -> None:
        self._counter, self.outcomes = counter, counter.outcomes
        self._identity = object()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedTrial) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def tile(self, point: list[Array], tile: Tile) -> Array:
        words = _key_words(tile.stream, tile.counters())
        with self._counter.settings():
            errors, invalid = self._run_each(words, point)
        counts = tile.counts(jnp.arange(tile.units, dtype=jnp.int32))
        errors = jnp.where(counts[:, None], errors, 0)
        return outcomes.totals(errors.astype(jnp.int64), (counts & invalid).astype(jnp.int64), jnp)

    def cause(self, point: list[HostArray], seed: int, stream: int, number: int) -> str:
        """Run one invalid trial again, to name the first bad input that it meets."""
        with own_settings():
            source = Stream(round_keys(seed), jnp.asarray(np.uint64(stream)))
            words = _jitted_key_words(source, np.uint64(number))
            with self._counter.settings():
                return self._cause(words, point)

    def _run_each(self, words: Array, point: list[Array]) -> tuple[Array, Array]:
        """The errors in each metric of each trial, and whether it is invalid."""
        raise NotImplementedError

    def _cause(self, words: Array, point: list[HostArray]) -> str:
        raise NotImplementedError


def _key_words(stream: Stream, numbers: Array) -> Array:
    return jnp.stack(philox(stream, numbers)[0][:2], -1)


_jitted_key_words = jax.jit(_key_words)


class _InspectedTrial(TracedTrial):
    """The usual kind, whose program can be read."""

    scratch, calls_python, calls_fft = 0, False, False

    def __init__(
        self, counter: _ErrorCounter, program: Program, axes: Mapping[str, HostArray]
    ) -> None:
        super().__init__(counter)
        if names := " or ".join(integer_axes.overflowing(program, axes)):
            raise outcomes.refusal(
                {},
                f"does integer arithmetic on {names} that overflows, or takes a negative power, "
                "and so differs from Python's; name that axis in static= (--static), "
                "or write a float, such as 2.0**q or 10.0**-k",
            )
        operations, digest = programs.summary(program).operations, programs.summary(program).digest
        self.calls_python = any("callback" in name for name in operations)
        self.calls_fft = "fft" in operations
        self.fingerprint = outcomes.as_fingerprint(digest)
        if not self.calls_python:  # Programs that compute the same compile once.
            self._identity = digest, counter.x64
        self.warning = _stray_randomness(counter, program)

        with counter.settings():
            program = programs.replaced(program, ["dot_general"], written_out)
            program = programs.replaced(program, lapack.ROUTINES, lapack.unbatched)
            in_turn = functools.partial(callbacks.in_turn, threading.RLock())
            program = programs.replaced(program, ["pure_callback"], in_turn)
            self._causes: list[str] = []
            self._run, self._run_aloud = (
                jax.jit(functools.partial(_run_watched, program, listener))
                for listener in (None, self._causes.append)
            )
            strong = jax.eval_shape(lambda *x: x, *counter.examples)
            inputs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in strong]
            jax.eval_shape(self._run, *inputs)
            self.scratch = 4 * self._largest_value(program, inputs[1:])
        if self.calls_python:
            least = _SCRATCH_FOR_BATCHES if callbacks.take_batches(program) else _SCRATCH_FOR_EACH
            self.scratch = max(self.scratch, least)

    def _largest_value(self, program: Program, point: list[Any]) -> int:
        """For each trial. `vmap` copies what all trials share if a branch or a routine takes it."""
        largest = programs.summary(program).largest_result
        if programs.summary(program).largest_operand > largest:
            with contextlib.suppress(Exception):  # The launch reports a trial that `vmap` refuses.
                four = jax.make_jaxpr(self._run_each)(
                    jax.ShapeDtypeStruct((4, 2), np.uint32), point
                )
                return max(largest, programs.summary(four).largest_result // 4)
        return largest

    def _run_each(self, words: Array, point: list[Array]) -> tuple[Array, Array]:
        return jax.vmap(self._run, (0, *[None] * len(point)))(words, *point)

    def _cause(self, words: Array, point: list[HostArray]) -> str:
        self._causes.clear()
        jax.block_until_ready(self._run_aloud(words, *point))
        jax.effects_barrier()
        return self._causes[0] if self._causes else ""


def _run_watched(program: Program, listener: Any, *inputs: Array) -> tuple[Array, Array]:
    [errors], invalid = watching.run(program, listener, inputs, np.False_)
    return errors, invalid


def _stray_randomness(counter: _ErrorCounter, program: Program) -> str:
    # A branch of the code that returns a constant, such as "no errors", needs no key.
    is_constant = not programs.summary(program).has_floats
    needs_key = not (is_constant and randomness.reads_first_argument(counter.trial))
    if needs_key and not programs.uses_inputs(program, [0]):
        return randomness.IGNORES_KEY
    # A draw from a few values, such as a bit, may well repeat. So go on while a generator moves.
    for attempt in range(_MOST_TRACES):
        before = randomness.generator_states(counter.trial)
        with contextlib.suppress(TrialError), tracing_afresh(attempt):  # It must not end the run.
            if programs.summary(program).numbers != programs.summary(counter.trace()).numbers:
                return randomness.DRAWS_WHILE_TRACED
        if randomness.generator_states(counter.trial) == before:
            break
    return ""


class _OpaqueTrial(TracedTrial):
    """One whose program cannot be read. It is taken to be large, and to call anything.

    Its trials run one after another on a CPU, and JAX's `checkify` finds the invalid ones.
    """

    scratch, calls_python, calls_fft = 2**23, True, True

    def __init__(self, counter: _ErrorCounter) -> None:
        from jax.experimental import checkify

        def tell_checkify(check: Check, good: Array, value: Array) -> None:
            words = f"{check.function}: {check.name} must {check.rule}"
            checkify.debug_check(good.all(), words.replace("{", "{{").replace("}", "}}"))

        def watched(watcher: Watcher | None, words: Array, *values: Array) -> Array:
            with counter.settings(watcher):  # The values become weakly typed, as the examples are.
                return counter(words, *map(jnp.full_like, counter.examples[1:], values))

        super().__init__(counter)
        self._run: Callable[..., Any] = jax.jit(
            checkify.checkify(functools.partial(watched, tell_checkify))
        )
        try:
            with counter.settings():
                jax.eval_shape(self._run, *counter.examples)
        except Exception:
            self._run = jax.jit(lambda *inputs: (None, watched(None, *inputs)))
            self.warning = (
                "cannot be checked under this release of JAX, so invalid trials are missed"
            )

    def _run_each(self, words: Array, point: list[Array]) -> tuple[Array, Array]:
        def run(words: Array) -> tuple[Array, Array]:
            report, errors = self._run(words, *point)
            failed = [x for x in jax.tree.leaves(report) if x.dtype == bool]
            return errors, jnp.array(failed, bool).any()

        return jax.vmap(run)(words)

    def _cause(self, words: Array, point: list[HostArray]) -> str:
        return (self._run(words, *point)[0].get() or "").removesuffix(" (`check` failed)")
