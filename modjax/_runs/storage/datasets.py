"""A result as an xarray dataset, which is also the layout of its file."""

import hashlib
import platform
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from modjax._core.numerics.types import HostArray, HostCounts, HostFlags, HostWords
from modjax._runs.engine.devices import of_all_processes
from modjax._runs.statistics.stop_rules import StopRule
from modjax._runs.statistics.summary import summarise
from modjax._runs.statistics.tally import UNCHECKED, Tally
from modjax._version import __version__

if TYPE_CHECKING:
    import xarray

SWEEP, TRIALS = "modjax sweep", "modjax trials"
FORMAT_VERSION = 3

_INTERVAL = {"ci_low": "lower end of the 95% interval", "ci_high": "upper end of the 95% interval"}
_LOG_INTERVAL = {f"log_{name}": f"natural logarithm of {name}" for name in _INTERVAL}
COLUMNS = {
    SWEEP: {
        "analytic": "exact {counted} error probability",
        "log_analytic": "natural logarithm of analytic",
        "samples": "symbols drawn",
        "errors": "wrong {counted}s, before any weighting",
        "estimate": "simulated {counted} error probability",
        "log_estimate": "natural logarithm of estimate",
        **_INTERVAL,
        "method": "sampling method",
        "stop": "why the simulation ended",
        **_LOG_INTERVAL,
    },
    TRIALS: {
        "trials": "independent trials",
        "failed_trials": "trials with any error",
        "samples": "outcomes of all trials",
        "errors": "outcomes that were errors",
        "estimate": "errors over samples",
        "log_estimate": "natural logarithm of estimate",
        **_INTERVAL,
        "stop": "why the simulation ended",
        **_LOG_INTERVAL,
        "invalid_trials": "trials in which a modjax function met input that it would refuse",
        "invalid_cause": "the first such input",
    },
}
COUNTS = ("trials", "failed_trials", "samples", "errors", "invalid_trials")
STATE = ("sums", "squares", "weighted", "log_weight_bound", "least_clustering")
"""Fields of the tally that only resuming needs. They are stored with the prefix "state_"."""


class Layout(NamedTuple):
    """What a result is of."""

    kind: str
    axes: Mapping[str, HostArray]
    """The dimensions in order, of which the last is the rule or the metric."""
    settings: Mapping[str, Any]
    """None where one is not set."""
    coords: Mapping[str, Any] = {}
    """More than the axes' values, in any form that xarray takes."""
    notes: Mapping[str, str] = {}
    """Attributes that need not be the same for a run to resume."""

    @property
    def cap(self) -> str:
        """The setting that limits the samples of a point."""
        return "samples" if self.kind == SWEEP else "trials"


class Contents(NamedTuple):
    """All that a run has found, as arrays with a row for each point, which are updated in place."""

    tally: Tally
    known: HostArray
    """For each entry of the tally: ln Pe in a sweep, or the fingerprint of its trial."""
    streams: HostCounts
    """They select each point's random numbers. A trial's follow from the point's values."""
    causes: HostWords
    """The first bad input in each point's trials, or ""."""

    @classmethod
    def empty(cls, kind: str, points: int, columns: int) -> "Contents":
        known = np.full((points, columns), np.nan if kind == SWEEP else np.int64(0))
        return cls(
            Tally.empty(points, columns), known, np.arange(points), np.full(points, "", object)
        )


def build(
    layout: Layout, stop_rule: StopRule, contents: Contents, past_end: HostFlags
) -> "xarray.Dataset":
    """`past_end` says which points lie beyond the end of their curve."""
    import xarray  # Slow to import.

    tally, known, streams, causes = contents
    columns = summarise(stop_rule, tally)._asdict()
    for before, after in (("", "skipped"), ("unfinished", "stop_below")):
        columns["stop"][past_end[:, None] & (columns["stop"] == before)] = after
    if layout.kind == SWEEP:
        columns |= {"analytic": np.exp(known), "log_analytic": known.copy()}
        state = {name: getattr(tally, name) for name in STATE}
        state["stream"] = np.broadcast_to(streams[:, None], known.shape)
        state = state if stop_rule.cap else {}
    else:
        outcomes = tally.samples * tally.outcomes.astype(float)
        columns |= {"trials": tally.samples, "failed_trials": tally.sums, "samples": outcomes}
        columns["invalid_trials"] = np.where(tally.invalid == UNCHECKED, np.nan, tally.invalid)
        columns["invalid_cause"] = np.repeat(causes[:, None], known.shape[1], 1)
        state = {"squares": tally.squares, "outcomes": tally.outcomes, "fingerprint": known}
    columns |= {
        name: np.where(tally.samples > 0, columns[name], np.nan) for name in columns.keys() & COUNTS
    }
    counted = layout.settings.get("count", "").removesuffix("s")
    variables = {
        name: (columns[name], meaning.format(counted=counted))
        for name, meaning in COLUMNS[layout.kind].items()
    } | {f"state_{name}": (x.copy(), "needed to resume") for name, x in state.items()}

    shape = [len(values) for values in layout.axes.values()]
    data = {
        name: (tuple(layout.axes), x.reshape(shape), {"long_name": meaning})
        for name, (x, meaning) in variables.items()
    }
    attrs = {
        "format": layout.kind,
        "format_version": FORMAT_VERSION,
        "axes": " ".join(layout.axes),
        **{name: value for name, value in layout.settings.items() if value is not None},
        **layout.notes,
        **environment(),
        "checksum": checksum(layout.kind, contents),
    }
    return xarray.Dataset(data, {**layout.axes, **layout.coords}, attrs)


def versions() -> dict[str, str]:
    import jaxlib

    return {
        "modjax_version": __version__,
        "jax_version": jax.__version__,
        "jaxlib_version": jaxlib.__version__,
        "numpy_version": np.__version__,
    }


def environment() -> dict[str, str | int]:
    devices = of_all_processes()
    return {
        **versions(),
        "python_version": platform.python_version(),
        "device": ", ".join(dict.fromkeys(device.device_kind for device in devices)),
        "device_count": len(devices),
        "process_count": jax.process_count(),
    }


def checksum(kind: str, contents: Contents) -> str:
    tally, known, streams, _ = contents
    fields = ("samples", "errors", *STATE, *(["outcomes"] if kind == TRIALS else []))
    arrays = [known, *(getattr(tally, name) for name in fields)]
    # What version 3 added counts only where it is in use, so that older checksums still hold.
    if (tally.invalid > 0).any():
        arrays.append(tally.invalid)
    if kind == SWEEP and (streams != np.arange(len(streams))).any():
        arrays.append(streams)
    return digest(*arrays)


def digest(*arrays: HostArray) -> str:
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return hashed.hexdigest()


def axes_of(result: "xarray.Dataset") -> list[str]:
    """The axes that were swept, even if a selection has since dropped some dimensions."""
    return result.attrs["axes"].split()


def flat_columns(result: "xarray.Dataset") -> dict[str, HostArray]:
    """One row for each point and rule, or point and metric."""
    axes, kind, sizes = axes_of(result), result.attrs["format"], result["estimate"].sizes
    names = [*axes, *COLUMNS[kind]]
    if kind == SWEEP and "order" in axes:
        names = [axes[1], "pi0", *names[2:], "order"]
    columns = {name: result[name].variable.set_dims(sizes).values.ravel() for name in names}
    if kind == SWEEP:
        columns["count"] = np.broadcast_to(result.attrs["count"], columns["rule"].shape)
    return columns
