"""`modjax run`, and sweeps typed in an engineer's terms."""

import csv
import signal
from pathlib import Path

import pytest
import xarray
from helpers import running, start_modjax, wait_for
from matplotlib.image import imread

import modjax as mj
from modjax._runs.storage import file_formats as files

STUDY = """
import jax
import numpy as np
from neighbour import SLOPE

def trial(key, snr_db, taps=2, code="Long", flip=False):
    assert code in ("Long", "short")
    wrong = jax.random.uniform(key, (taps,)) < 0.1 - SLOPE * snr_db
    return {"ber": wrong ^ flip, "fer": wrong.any()}

def on_host(seed, snr_db):
    return np.random.default_rng(seed).random((10, 4)) < 0.1
"""


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path / "elsewhere")  # So that the path is put back afterwards.
    (tmp_path / "study.py").write_text(STUDY)
    (tmp_path / "neighbour.py").write_text("SLOPE = 0.01")
    (tmp_path / "broken.py").write_text("\nimport nothing_by_this_name")


def test_run_prints_saves_and_plots(modjax):
    axes = "--over snr_db=-4:7:10 code=Long,short --over taps=2, 4 --over flip=false --static taps"
    status, out, err = modjax(f"run study.py:trial {axes} --trials 1e4 --out r.nc --plot r.png")
    assert (status, err) == (0, "") and imread("r.png").std() > 0.05
    assert out.split()[:6] == ["snr_db", "code", "taps", "flip", "metric", "estimate"]
    assert "< 3.688e-04" in out and "Ran on " in out
    saved = files.load(Path("r.nc"))
    assert saved.snr_db.values.tolist() == [-4, 3, 10] and saved.samples.max() == 4e4
    exec(STUDY, study := {})
    over = {"snr_db": [-4, 3, 10], "code": ["Long", "short"], "taps": [2, 4], "flip": False}
    xarray.testing.assert_equal(saved, mj.monte_carlo(study["trial"], over, 1e4, static="taps"))


def test_run_on_the_host_to_csv_with_progress_in_a_log(modjax):
    line = "run study.py:on_host --host --over snr_db=0.5 --trials 95 --out r.csv --progress"
    status, _, err = modjax(line)
    [row] = csv.DictReader(Path("r.csv").read_text().splitlines())
    assert status == 0 and err.startswith("Running on ")
    assert [row[x] for x in ("snr_db", "metric", "trials", "samples")] == [
        "0.5",
        "error",
        "95",
        "380",
    ]


@pytest.mark.slow
def test_a_killed_run_resumes_on_other_devices_to_an_unbroken_one(tmp_path, modjax, on_the_cpu):
    path, line = tmp_path / "r.nc", "run study.py:trial --over snr_db=1,2 --resume --trials"
    with running(
        start_modjax(f"{line} 1e14 --out r.nc", tmp_path, {"JAX_NUM_CPU_DEVICES": "3"})
    ) as [process]:
        wait_for(path.exists)
        process.send_signal(signal.SIGKILL)
    saved = files.load(path)
    cap = int(saved.trials.max()) + 1001
    files.save(saved.assign_attrs(trials=cap), path)
    assert modjax(f"{line} {cap} --out r.nc")[0] == modjax(f"{line} {cap} --out new.nc")[0] == 0
    xarray.testing.assert_equal(files.load(path), files.load(tmp_path / "new.nc"))


POOL = """
import multiprocessing

def frame(seed):
    return seed % 4 == 0

def trial(seed):
    import numpy as np
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return np.array(pool.map_async(frame, range(seed, seed + 8)).get(60))

if __name__ == "__main__":
    raise SystemExit("this is not to run")
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pooled.py", "pooled.v2.py"])
def test_spawned_workers_can_import_the_trials_file(tmp_path, name):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / name).write_text(POOL)
    line = f"run sub/{name}:trial --host --trials 8"
    with running(start_modjax(line, tmp_path)) as [process]:
        out, err = process.communicate(timeout=120)
    assert process.returncode == 0 and "2.5000e-01" in out, err


def test_negative_values_parse_as_typed(modjax):
    usual = modjax("sweep --snr-db -4:2:0 --h0 -0.25,-.1")
    assert usual[0] == 0 and usual[1].split()[:5] == ["snr_db", "pi0", "h0", "rule", "analytic"]
    assert (
        modjax("sweep --snr-db -4 -2, -0e0 --h0=-0.25,-1e-1")[1].replace("-0 ", " 0 ") == usual[1]
    )


def test_a_table_says_what_it_counts(modjax):
    status, out, _ = modjax("sweep --snr-db 15 --order 4 --count bits --samples 1000")
    assert status == 0 and "7.4457e-03" in out and "bit error rates" in out
    shaped = modjax("sweep --snr-db 15 --priors 0.25,0.25,0.25,0.25")[1]
    assert "1.4891e-02" in shaped and "symbol error rates" in shaped


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run study.py", "FILE.py:FUNCTION"),
        ("run missing.py:trial", "no such file"),
        ("run study.py:tril", "no function 'tril'"),
        ("run broken.py:trial", "ModuleNotFoundError on line 2"),
        ("run study.py:trial --over 1:5", "write NAME=LIST"),
        ("run study.py:trial --over snr_db=1 --over snr_db=2", "given twice"),
        ("run study.py:trial --over snr_db=1,2x", "'2x' is not a number"),
        ("run study.py:trial --over snr_db=10dB", "'10dB' is not a number; write snr_db=10"),
        ("run study.py:trial --over snr_db=1O", "--over snr_db: '1O' is not a number"),
        ("run study.py:trial --over snr_db=1 taps=2", "--static"),
        ("run study.py:on_host --over snr_db=1", "--host"),
        ("sweep --ratio 5 --snr-db 5", "not allowed with"),
        ("sweep --ratio 5 --symbols 1,2,3 --priors 0.5,0.5", "one per symbol"),
        ("sweep --ratio 5 --symbols 0,0.5 --pi0 0.3", "pi0 cannot be swept"),
        ("sweep --ratio 5 --h0 1 --delta 4", "units of Δ"),
        ("sweep --ratio 5 --order 4 --priors 0.5,0.5", "--order must be the same"),
    ],
)
def test_bad_input_gets_one_line(modjax, line, cause):
    status, out, err = modjax(line)
    assert (status, out) == (2, "") and cause in err and err.count("\n") == 1
