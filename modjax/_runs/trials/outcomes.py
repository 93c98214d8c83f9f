"""What a trial must return, how that is counted, and the errors of a trial that fails."""

import math
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

Trial = Callable[..., Any]
Point = Mapping[str, Any]
MAX_OUTCOMES = 2**31 - 1
_BARE_METRIC = "error"


class TrialError(ValueError):
    """A trial could not be run at some point."""


def checked_flags(result: Any, point: Point, metrics: list[str] | None) -> dict[str, Any]:
    """A trial's boolean arrays by name, in the order of the metrics if those are known."""
    named = dict(result) if isinstance(result, Mapping) else {_BARE_METRIC: result}
    if not named or not all(isinstance(name, str) for name in named):
        raise refusal(point, f"returned the keys {list(named)}; name each metric with a string")
    if metrics is not None and set(named) != set(metrics):
        raise refusal(point, f"returned {list(named)}; return the metrics {metrics} at every point")
    flags = {}
    for name in metrics or named:
        value = named[name]
        kind = type(value).__name__ if isinstance(value, list | tuple | None) else None
        kind = kind or str(getattr(value, "dtype", type(value).__name__)).removeprefix("torch.")
        if kind != "bool":
            raise refusal(
                point,
                f"returned {kind} for {name!r}; return a boolean array with True for each error, "
                "such as decided != sent, or a dict of them",
            )
        flags[name] = value.cpu().numpy() if hasattr(value, "cpu") else value
        if not 0 < (size := math.prod(np.shape(flags[name]))) <= MAX_OUTCOMES:
            raise refusal(
                point, f"returned {size:,} values for {name!r}; return from 1 to {MAX_OUTCOMES:,}"
            )
    return flags


def totals(errors: Any, invalid: Any, xp: Any) -> Any:
    """From `errors` of shape (trials, metrics) and `invalid` of shape (trials,), both int64."""
    invalid = xp.broadcast_to(invalid[:, None], errors.shape)
    return xp.stack([errors, xp.minimum(errors, 1), errors**2, invalid], -1).sum(0)


def as_fingerprint(digest: bytes) -> int:
    return int.from_bytes(digest[:8], "little", signed=True)


def about(point: Point, what: str) -> str:
    """A sentence on the trial at a point, which any file and terminal can hold."""
    where = ", ".join(f"{name}={value!r}" for name, value in point.items())
    return storable(f"the trial {f'at {where} ' if where else ''}{what}")


def storable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode().replace("\0", r"\0")


def refusal(point: Point, what: str) -> TrialError:
    return TrialError(about(point, what))


def text_of(error: BaseException) -> str:
    try:
        return str(error).strip()
    except Exception:
        return "(its text cannot be read)"


def failure(point: Point, error: BaseException, remedy: str) -> TrialError:
    frames = traceback.extract_tb(error.__traceback__)[1:2]
    line = "".join(f" in {Path(frame.filename).name}, line {frame.lineno}" for frame in frames)
    message = text_of(error).partition("\n")[0].rstrip(".")
    message = f": {message}" if message else ""
    return refusal(point, f"raised {type(error).__name__}{line}{message}; {remedy}")


def failure_in_launch(point: Point, error: Exception) -> TrialError:
    text = text_of(error)
    lines = text.splitlines() or [""]
    # The exception of a callback comes last, after its traceback.
    cause = lines[-1] if "Traceback" in text else lines[0]
    return refusal(
        point,
        f"{'or a later point ' if point else ''}failed under vmap and jit "
        f"with {type(error).__name__}: {cause}; fix it, or pass host=True (--host)",
    )
