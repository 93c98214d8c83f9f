"""The formats that a result can be saved in. A new one is a file beside this and a line here."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from modjax._runs.storage import csv_files, netcdf_files
from modjax._runs.storage.netcdf_files import load

if TYPE_CHECKING:
    import xarray

__all__ = ["WRITERS", "can_resume", "load", "save"]

WRITERS: dict[str, Callable[["xarray.Dataset", Path], None]] = {
    ".nc": netcdf_files.save,
    ".csv": csv_files.save,
}


def save(result: "xarray.Dataset", path: Path) -> None:
    WRITERS[path.suffix.lower()](result, path)


def can_resume(path: Path) -> bool:
    return path.suffix.lower() == ".nc"
