"""Reading and writing result files. A file is replaced whole or not at all."""

import csv
import io
import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from modjax._core.numerics.types import HostArray
from modjax._runs.storage.datasets import COLUMNS, FORMAT, FORMAT_VERSION

if TYPE_CHECKING:
    import xarray

_CSV_ROWS_AT_ONCE = 2**16


def check_destination(path: Path, suffixes: Sequence[str]) -> None:
    """Raise now what writing to `path` would raise after the work."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: its name must end in {' or '.join(suffixes)}")
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    folder = path.resolve().parent
    if not folder.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {path.parent}")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise ValueError(f"cannot write {path}: it is read-only or not an ordinary file")
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from None


def write_atomically(path: Path, write: Callable[[BinaryIO], object]) -> None:
    target = path.resolve()
    draft = target.with_name(f".{target.name[:40]}.{os.getpid()}.part")
    try:
        with draft.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        kept = "; the earlier file is unchanged" if target.exists() else ""
        raise OSError(f"cannot write {path}: {error.strerror or error}{kept}") from error
    finally:
        draft.unlink(missing_ok=True)


def save(result: "xarray.Dataset", path: Path) -> None:
    if path.suffix.lower() == ".csv":
        write_csv(path, flat_columns(result))
        return
    # HDF5 copes badly with a full disk, so it writes to memory.
    image = io.BytesIO()
    checked = {
        name: {"fletcher32": True} for name, x in result.data_vars.items() if x.dtype.kind in "fi"
    }
    result.to_netcdf(image, engine="h5netcdf", encoding=checked)
    write_atomically(path, lambda file: file.write(image.getbuffer()))


def load(path: Path) -> "xarray.Dataset":
    import xarray

    if not path.is_file():
        raise ValueError(f"cannot read {path}: there is no such file")
    try:
        result = xarray.load_dataset(path, engine="h5netcdf")
    except PermissionError as error:
        raise ValueError(f"cannot read {path}: permission denied") from error
    except Exception as error:  # A damaged file can fail anywhere in the three libraries below.
        raise ValueError(f"cannot read {path}: it is damaged, or is not a NetCDF-4 file") from error
    version = result.attrs.get("format_version")
    if str(result.attrs.get("format")) != FORMAT or not isinstance(version, int | np.integer):
        raise ValueError(f"cannot read {path}: it is not the result of a modjax sweep")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"cannot read {path}: its format_version is {version}, and this modjax reads up to "
            f"{FORMAT_VERSION}; upgrade modjax"
        )
    missing = [name for name in ("ratio", "pi0", "rule", *COLUMNS) if name not in result.variables]
    missing += [name for name in ("samples", "block") if name not in result.attrs]
    if missing:
        raise ValueError(f"cannot read {path}: it is damaged, and has no {missing[0]!r}")
    return result


def flat_columns(result: "xarray.Dataset") -> dict[str, HostArray]:
    """One row for each point and rule."""
    names = ["ratio", "pi0", "rule", *COLUMNS, *(["order"] if "order" in result.coords else [])]
    sizes = result["analytic"].sizes
    return {name: result[name].variable.set_dims(sizes).values.ravel() for name in names}


def write_csv(path: Path, columns: dict[str, HostArray]) -> None:
    def write(file: BinaryIO) -> None:
        text = io.TextIOWrapper(file, "utf-8", newline="", write_through=True)
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(columns)
        for first in range(0, len(next(iter(columns.values()))), _CSV_ROWS_AT_ONCE):
            some = (
                _cells(name, x[first : first + _CSV_ROWS_AT_ONCE]) for name, x in columns.items()
            )
            writer.writerows(zip(*some, strict=True))
        text.detach()

    write_atomically(path, write)


def _cells(name: str, values: HostArray) -> list:
    """NaN becomes an empty cell, counts are whole numbers, and the rest keep every digit."""
    convert: Callable = int if name in ("samples", "errors") else lambda x: x
    return ["" if x != x else convert(x) for x in values.tolist()]
