"""A sweep as an xarray dataset, which is also the layout of its result file."""

import hashlib
import platform
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from modjax._core.numerics.types import HostArray
from modjax._runs.engine.devices import visible_devices
from modjax._runs.statistics.summary import summarise
from modjax._runs.statistics.tally import Tally
from modjax._runs.studies.grids import Grid
from modjax._runs.studies.settings import Settings
from modjax._version import __version__

if TYPE_CHECKING:
    import xarray

FORMAT = "modjax sweep"
FORMAT_VERSION = 1

COLUMNS = {
    "analytic": "exact symbol error probability",
    "log_analytic": "natural logarithm of analytic",
    "samples": "samples drawn",
    "errors": "wrong decisions, before any weighting",
    "estimate": "simulated symbol error probability",
    "log_estimate": "natural logarithm of estimate",
    "ci_low": "lower end of the 95% interval",
    "ci_high": "upper end of the 95% interval",
    "method": "sampling method",
    "stop": "why the simulation ended",
    "log_ci_low": "natural logarithm of ci_low",
    "log_ci_high": "natural logarithm of ci_high",
}
_STATE = ("sums", "squares", "weighted", "log_weight_bound", "least_clustering")
"""Fields of the tally that only resuming needs. They are stored with the prefix "state_"."""
_AXES = {
    "ratio": "modulus over noise standard deviation",
    "pi0": "P(symbol 0)",
    "order": "number of symbols",
}


def build(
    grid: Grid, settings: Settings, log_analytic: HostArray, tally: Tally
) -> "xarray.Dataset":
    import xarray  # Slow to import.

    columns = summarise(settings, tally)._asdict()
    columns |= {"analytic": np.exp(log_analytic), "log_analytic": log_analytic}
    columns |= {
        name: np.where(tally.samples > 0, columns[name], np.nan) for name in ("samples", "errors")
    }
    variables = {name: (columns[name], meaning) for name, meaning in COLUMNS.items()}
    if settings.samples:
        variables |= {
            f"state_{name}": (getattr(tally, name).copy(), "needed to resume") for name in _STATE
        }

    dims, shape = (*grid.axes, "rule"), (*grid.shape, len(settings.rules))
    coords: dict[str, Any] = {
        name: (name, axis, {"long_name": _AXES[name]}) for name, axis in grid.axes.items()
    }
    coords["rule"] = list(settings.rules)
    if "order" in grid.axes:
        coords["pi0"] = ("order", 1 / grid.axes["order"], {"long_name": _AXES["pi0"]})
    data = {
        name: (dims, x.reshape(shape), {"long_name": meaning})
        for name, (x, meaning) in variables.items()
    }
    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        **_settings_attrs(settings),
        **environment(),
    }
    return xarray.Dataset(data, coords, attrs | {"checksum": checksum(log_analytic, tally)})


def environment() -> dict[str, str | int]:
    import jaxlib

    return {
        "modjax_version": __version__,
        "jax_version": jax.__version__,
        "jaxlib_version": jaxlib.__version__,
        "numpy_version": np.__version__,
        "python_version": platform.python_version(),
        "device": visible_devices()[0].device_kind,
        "device_count": len(visible_devices()) * jax.process_count(),
        "process_count": jax.process_count(),
    }


def _settings_attrs(settings: Settings) -> dict[str, Any]:
    return {
        name: value
        for name, value in vars(settings).items()
        if name != "rules" and value is not None
    }


def checksum(log_analytic: HostArray, tally: Tally) -> str:
    digest = hashlib.sha256()
    for array in (log_analytic, *tally):
        digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return digest.hexdigest()


def state_of(saved: "xarray.Dataset", grid: Grid, settings: Settings) -> tuple[HostArray, Tally]:
    """What a saved sweep had done, provided that it is the sweep asked for."""
    _require_same_sweep(saved, grid, settings)
    tally = Tally.empty(grid.size, len(settings.rules))

    def flat(name: str) -> HostArray:
        if name not in saved:
            raise ValueError(f"it has no variable {name!r}")
        return saved[name].values.reshape(tally.samples.shape)

    with np.errstate(invalid="ignore"):  # Damage is reported below.
        tally.samples[:], tally.errors[:] = (
            np.nan_to_num(flat("samples")),
            np.nan_to_num(flat("errors")),
        )
    if saved.attrs["samples"]:
        for name in _STATE:
            getattr(tally, name)[:] = flat(f"state_{name}")
    log_analytic = flat("log_analytic").copy()
    if checksum(log_analytic, tally) != saved.attrs.get("checksum"):
        raise ValueError("its values do not match its checksum, so it is damaged or was edited")
    return log_analytic, tally


def _require_same_sweep(saved: "xarray.Dataset", grid: Grid, settings: Settings) -> None:
    wanted = {**grid.axes, "rule": np.array(settings.rules)}
    if saved["analytic"].dims != tuple(wanted):
        raise ValueError(
            f"it is a sweep over {saved['analytic'].dims}, and this one is over {tuple(wanted)}"
        )
    for name, values in wanted.items():
        if not np.array_equal(saved[name].values, values):
            raise ValueError(f"it has {name} {_brief(saved[name].values)}, not {_brief(values)}")
    for name, value in vars(settings).items():
        if name not in ("rules", "samples") and saved.attrs.get(name) != value:
            raise ValueError(f"it has {name} {saved.attrs.get(name)}, not {value}")
    if saved.attrs["samples"] > settings.samples:
        raise ValueError(
            f"it has samples {saved.attrs['samples']}, "
            f"which may grow but not shrink to {settings.samples}"
        )


def _brief(values: HostArray) -> str:
    words = [str(value) for value in values[:5].tolist()]
    return ",".join(words) + (f",… ({len(values)} values)" if len(values) > 5 else "")
