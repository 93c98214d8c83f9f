import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray
from helpers import ROOT, running

import modjax as mj
from modjax._runs.storage import file_formats as files

GRID = {"ratio": [3, 5, 12, 160], "pi0": [0.2, 0.5]}
VERSION_2 = "sweep --ebn0-db 5,9,30 --delta 9 --symbols -3,-0.5,2,3 --priors 0.4,0.2,0.3,0.1"
VERSION_2 += " --count bits --labels 0,1,2,3 --method auto"


@pytest.fixture
def path(tmp_path):
    mj.sweep(**GRID, samples=1000, out=tmp_path / "r.nc")
    return tmp_path / "r.nc"


def test_python_saves_extends_and_replaces_only_when_told(path):
    with pytest.raises(ValueError, match="add resume=True to continue it, or force=True"):
        mj.sweep(**GRID, out=path)
    with pytest.raises(ValueError, match="has count symbols, not bits"):
        mj.sweep(**GRID, samples=1000, count="bits", out=path, resume=True)
    extended = mj.sweep(**GRID, samples=9000, out=str(path), resume=True)
    xarray.testing.assert_identical(extended, mj.sweep(**GRID, samples=9000))
    xarray.testing.assert_identical(extended, files.load(path))
    xarray.testing.assert_identical(mj.sweep(5, out=path, force=True), files.load(path))


def test_what_a_user_added_survives_resuming(path):
    edited = xarray.load_dataset(path).assign_attrs(cable="Cat 6a")
    edited["measured"], edited["operator"] = ("ratio", [1.0, 2, 3, 4], {"units": "V"}), "lab 2"
    edited["trace"] = ("time", np.arange(9, dtype=np.int16))
    edited.coords["day"] = ("ratio", np.arange(4).astype("datetime64[D]").astype("datetime64[ns]"))
    edited.estimate.attrs["note"] = "checked"
    edited.to_netcdf(path, engine="h5netcdf")
    group = xarray.Dataset({"gain": ("ratio", [1.0, 2.0])})
    group.to_netcdf(path, mode="a", group="bench/left", engine="h5netcdf")

    for samples in (5000, 9000):
        mj.sweep(**GRID, samples=samples, out=path, resume=True)
    resumed = xarray.load_dataset(path)
    assert (resumed.samples == 9000).all()
    assert (resumed.attrs["cable"], resumed.estimate.note) == ("Cat 6a", "checked")
    for name in ("measured", "operator", "trace", "day"):
        xarray.testing.assert_identical(resumed[name], edited[name])
    xarray.testing.assert_identical(xarray.load_dataset(path, group="bench/left"), group)


def test_a_file_that_another_program_is_writing_is_said_to_be_in_use(path, modjax):
    hold = f"import h5py; file = h5py.File({str(path)!r}, 'r+'); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with running(subprocess.Popen([sys.executable, "-uc", hold], **pipes)) as [holder]:
        holder.stdout.readline()
        for line in ("plot r.nc", "sweep --ratio 5 --out r.nc --resume"):
            status, _, err = modjax(line)
            assert status == 2 and "in use by another program" in err


@pytest.mark.slow
def test_a_version_2_file_opens_plots_and_extends_to_an_unbroken_run(modjax):
    shutil.copy(ROOT / "tests/data/version2_sweep.nc", "r.nc")
    assert modjax("plot r.nc")[0] == 0
    status, _, err = modjax(
        f"{VERSION_2.replace('2,3 --m', '3,2 --m')} --samples 1e5 --out r.nc --resume"
    )
    assert status == 2 and "has labels 0,1,2,3, not 0,1,3,2" in err
    for name in ("r.nc", "new.nc"):
        assert modjax(f"{VERSION_2} --samples 1e5 --out {name} --resume")[0] == 0
    xarray.testing.assert_allclose(
        files.load(Path("r.nc")), files.load(Path("new.nc")), rtol=1e-7, atol=0
    )


def test_the_released_flags_give_the_released_columns_first(modjax):
    released = "ratio,pi0,rule,analytic,log_analytic,samples,errors,estimate,log_estimate,"
    released += "ci_low,ci_high,method,stop,log_ci_low,log_ci_high"
    for flags, more in (("", ",count"), ("--order 2,4", ",order,count")):
        assert modjax(f"sweep --ratio 5 {flags} --out r.csv --force")[0] == 0
        assert Path("r.csv").read_text().splitlines()[0] == released + more
