"""A user's trial as a kernel: traced for the devices, or called on the host.

A sample is one whole trial. A column is one of its metrics, whose `sums` count the failed trials.
"""

import dataclasses
import functools
import hashlib
import math
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from modjax._core.draws.random_numbers import philox
from modjax._core.numerics.types import HostArray, HostCounts
from modjax._runs.engine.jax_on_host import own_settings
from modjax._runs.engine.kernel import HostKernel, Kernel, Tile
from modjax._runs.kernels import traced_programs
from modjax._runs.kernels.small_products import written_out

Trial = Callable[..., Any]
MAX_OUTCOMES = 2**31 - 1
_BARE_METRIC = "error"


class TrialError(ValueError):
    """A trial could not be run at some point."""


@dataclasses.dataclass(frozen=True)
class TracedTrial(Kernel):
    """Its points hold the values of the traced axes."""

    identity: object
    """Equal only for programs that compute the same, so that they compile once."""
    x64: bool
    program: ClosedJaxpr = dataclasses.field(compare=False)
    outcomes: dict[str, int] = dataclasses.field(compare=False)
    fingerprint: int = dataclasses.field(compare=False)
    tested = False

    @classmethod
    def of(
        cls, trial: Trial, point: Mapping[str, Any], traced: list[str], metrics: list[str] | None
    ) -> "TracedTrial":
        """Trace a trial at a point, in the caller's precision."""
        outcomes: dict[str, int] = {}

        def count_errors(key: Array, *values: Array) -> Array:
            try:
                result = trial(key, **{**point, **dict(zip(traced, values, strict=True))})
            except Exception as error:
                raise _failure(point, error, _remedy_for_tracing(error, traced)) from error
            flags = _checked_flags(result, point, metrics)
            outcomes.update({name: math.prod(np.shape(x)) for name, x in flags.items()})
            return jnp.stack([jnp.sum(x, dtype=jnp.int32) for x in flags.values()])

        def from_words(words: Array, *values: Array) -> Array:
            return count_errors(jax.random.wrap_key_data(words, impl="threefry2x32"), *values)

        # As Python numbers the values are weakly typed, and so take on the trial's precision.
        examples = [point[name] for name in traced]
        with own_settings(x64=jax.enable_x64.value):
            program = jax.make_jaxpr(from_words)(jax.ShapeDtypeStruct((2,), np.uint32), *examples)
        digest = traced_programs.digest(program)
        identity = object() if traced_programs.calls_python(program) else digest
        return cls(identity, jax.enable_x64.value, program, outcomes, _as_int64(digest))

    @property
    def calls_python(self) -> bool:
        """Then the fingerprint misses what that Python does."""
        return traced_programs.calls_python(self.program)

    @functools.cached_property
    def scratch(self) -> int:
        return 4 * traced_programs.largest_value(self.program)

    @functools.cached_property
    def borrows_threads(self) -> bool:
        return traced_programs.calls_threaded_library(self.program)

    def tile(self, point: list[Array], tile: Tile) -> Array:
        words, _ = philox(tile.stream, tile.counters())
        with jax.enable_x64(self.x64):
            each = jax.vmap(jaxpr_as_fun(written_out(self.program)), (0, *[None] * len(point)))
            [errors] = jax.jit(each)(jnp.stack(words[:2], -1), *point)
        counts = tile.counts(jnp.arange(tile.units, dtype=jnp.int32))
        return _totals(jnp.where(counts[:, None], errors, 0).astype(jnp.int64), jnp)


class HostTrial(HostKernel):
    """The trial at one point. Its call number n gives the trials from n × `unit` on."""

    def __init__(
        self,
        trial: Trial,
        point: Mapping[str, Any],
        seed: int,
        stream: int,
        metrics: list[str] | None,
    ) -> None:
        self._trial, self._point, self._metrics = trial, point, metrics
        # Seeds of 32 bits suit every library. An odd stride repeats none within a point.
        mixed = np.random.SeedSequence([seed, stream]).generate_state(2).tolist()
        self._first_seed, self._stride = mixed[0], mixed[1] | 1

        flags = self._call(0)
        self._metrics, self.unit = list(flags), len(next(iter(flags.values())))
        self.outcomes = {name: x.shape[1] for name, x in flags.items()}
        self._latest = 0, _errors_by_trial(flags)
        self.saw_errors = bool(self._latest[1].any())
        """Without any, the fingerprint says little."""
        sample = repr((self.unit, self.outcomes)).encode() + self._latest[1].tobytes()
        self.fingerprint = _as_int64(hashlib.sha256(sample).digest())

    def totals(self, start: int, stop: int) -> HostCounts:
        totals = np.zeros((len(self.outcomes), 3), np.int64)
        for call in range(start // self.unit, -(-stop // self.unit)):
            first = call * self.unit
            totals += _totals(self._errors(call)[max(start - first, 0) : stop - first], np)
        return totals

    def _errors(self, call: int) -> HostCounts:
        if call != self._latest[0]:  # A look at the stop rules may fall within a call.
            flags = self._call(call)
            shapes = {name: x.shape for name, x in flags.items()}
            if shapes != {name: (self.unit, size) for name, size in self.outcomes.items()}:
                raise _refusal(
                    self._point,
                    f"returned {self.unit} trials of sizes {self.outcomes}, and later {shapes}; "
                    "return the same shapes from every call at a point",
                )
            self._latest = call, _errors_by_trial(flags)
        return self._latest[1]

    def _call(self, number: int) -> dict[str, HostArray]:
        """Each metric's flags, with a row for each trial."""
        if number >= 2**32:
            raise _refusal(self._point, "has used up its seeds; return more trials from each call")
        seed = (self._first_seed + number * self._stride) % 2**32
        try:
            result = self._trial(seed, **self._point)
        except Exception as error:
            remedy = f"calling it with the seed {seed} repeats this; mend it"
            raise _failure(self._point, error, remedy) from error
        flags = _checked_flags(result, self._point, self._metrics)
        shapes = {name: np.shape(x) for name, x in flags.items()}
        if len({shape[:1] for shape in shapes.values()}) > 1 or () in shapes.values():
            raise _refusal(
                self._point,
                f"returned shapes {shapes}; on the host, the first axis of every array must count "
                "the same independent trials",
            )
        return {name: np.reshape(x, (shapes[name][0], -1)) for name, x in flags.items()}


def _errors_by_trial(flags: dict[str, HostArray]) -> HostCounts:
    return np.stack([np.asarray(x).sum(1, dtype=np.int64) for x in flags.values()], -1)


def _totals(errors: Any, library: Any) -> Any:
    """From the errors of each trial and metric, in NumPy or JAX."""
    return library.stack([errors, library.minimum(errors, 1), errors**2], -1).sum(0)


def _as_int64(digest: bytes) -> int:
    return int.from_bytes(digest[:8], "little", signed=True)


def _checked_flags(
    result: Any, point: Mapping[str, Any], metrics: list[str] | None
) -> dict[str, Any]:
    """A trial's boolean arrays by name, in the order of the metrics if those are known."""
    named = dict(result) if isinstance(result, Mapping) else {_BARE_METRIC: result}
    if not named or not all(isinstance(name, str) for name in named):
        raise _refusal(point, f"returned the keys {list(named)}; name each metric with a string")
    if metrics is not None and set(named) != set(metrics):
        raise _refusal(
            point, f"returned {list(named)}; return the metrics {metrics} at every point"
        )
    flags = {}
    for name in metrics or named:
        value = named[name]
        kind = type(value).__name__ if isinstance(value, list | tuple | None) else None
        kind = kind or str(getattr(value, "dtype", type(value).__name__)).removeprefix("torch.")
        if kind != "bool":
            raise _refusal(
                point,
                f"returned {kind} for {name!r}; return a boolean array with True for each error, "
                "such as decided != sent, or a dict of them",
            )
        flags[name] = value.cpu().numpy() if hasattr(value, "cpu") else value
        if not 0 < (size := math.prod(np.shape(flags[name]))) <= MAX_OUTCOMES:
            raise _refusal(
                point, f"returned {size:,} values for {name!r}; return from 1 to {MAX_OUTCOMES:,}"
            )
    return flags


def _remedy_for_tracing(error: Exception, traced: list[str]) -> str:
    on_host = "if it uses NumPy or PyTorch, pass host=True (--host)"
    about_tracers = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
    if not (about_tracers or any(word in str(error).lower() for word in ("trace", "concrete"))):
        return f"mend it; it is traced by JAX, so {on_host}"
    if not traced:
        return f"it cannot be traced; {on_host}"
    return (
        f"it cannot be traced; if it needs a concrete {' or '.join(traced)}, name that axis in "
        f"static= (--static), and {on_host}"
    )


def failure_in_launch(point: Mapping[str, Any], error: Exception) -> TrialError:
    lines = str(error).strip().splitlines() or [""]
    # The exception of a callback comes last, after its traceback.
    cause = lines[-1] if "Traceback" in str(error) else lines[0]
    return _refusal(
        point,
        f"{'or a later point ' if point else ''}failed under vmap and jit "
        f"with {type(error).__name__}: {cause}; "
        "mend it, or pass host=True (--host)",
    )


def _refusal(point: Mapping[str, Any], what: str) -> TrialError:
    where = ", ".join(f"{name}={value!r}" for name, value in point.items())
    return TrialError(f"the trial {f'at {where} ' if where else ''}{what}")


def _failure(point: Mapping[str, Any], error: Exception, remedy: str) -> TrialError:
    frames = traceback.extract_tb(error.__traceback__)[1:2]
    line = "".join(f" in {Path(frame.filename).name}, line {frame.lineno}" for frame in frames)
    message = str(error).strip().partition("\n")[0].rstrip(".")
    return _refusal(point, f"raised {type(error).__name__}{line}: {message}; {remedy}")
