"""NetCDF-4, the format that holds a whole result, and so can be plotted and resumed."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

from modjax._runs.storage.atomic_writes import write_atomically
from modjax._runs.storage.migrations import up_to_date

if TYPE_CHECKING:
    import xarray

GROUPS = "modjax_groups"
"""The key in a dataset's `encoding` under which it carries the other groups of its file."""


def save(result: "xarray.Dataset", path: Path) -> None:
    # HDF5 copes badly with a full disk, so it writes to memory.
    image = io.BytesIO()
    # A variable that was loaded, such as one that a user added, has an encoding of its own.
    checked = {
        name: {"fletcher32": True}
        for name, x in result.data_vars.items()
        if x.dtype.kind in "fi" and x.ndim and not x.encoding
    }
    result.to_netcdf(image, engine="h5netcdf", encoding=checked)
    for name, group in result.encoding.get(GROUPS, {}).items():
        group.to_netcdf(image, mode="a", group=name, engine="h5netcdf")
    write_atomically(path, lambda file: file.write(image.getbuffer()))


def load(path: Path) -> "xarray.Dataset":
    if not path.is_file():
        raise ValueError(f"cannot read {path}: there is no such file")
    try:
        groups = _read_groups(path)
    except Exception as error:  # A damaged file can fail anywhere in three libraries.
        raise ValueError(f"cannot read {path}: {_diagnosis(error)}") from error
    try:
        result = up_to_date(groups.pop("/"))
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    result.encoding[GROUPS] = groups
    return result


def _read_groups(path: Path) -> dict[str, "xarray.Dataset"]:
    import xarray

    groups = xarray.open_groups(path, engine="h5netcdf")
    try:
        return {name: group.load() for name, group in groups.items()}
    finally:
        for group in groups.values():
            group.close()


def _diagnosis(error: Exception) -> str:
    if isinstance(error, BlockingIOError) or any(
        sign in str(error) for sign in ("unable to lock file", "already open for write")
    ):
        return "it is in use by another program, which has it open for writing; close it there"
    if isinstance(error, PermissionError):
        return "permission denied"
    return "it is damaged, or is not a NetCDF-4 file"
