"""Signals, terminals, devices and clusters, with real processes."""

import contextlib
import os
import pty
import signal
import socket

import pytest
import xarray
from helpers import running, start_modjax, wait_for

import modjax as mj
from modjax._runs.storage import file_formats as files

pytestmark = pytest.mark.usefixtures("on_the_cpu")
SWEEP = "sweep --ratio 4,9,20 --pi0 0.3 --rule map --seed 5"


def samples_saved(path):
    return files.load(path).samples.sum().item() if path.exists() else 0


def assert_equals_an_unbroken_run(path, **options):
    saved = files.load(path)
    xarray.testing.assert_equal(
        saved, mj.sweep([4, 9, 20], 0.3, "map", saved.attrs["samples"], 5, **options)
    )


def finish_early(path, modjax):
    """Resume a sweep whose cap is out of reach on any machine, with the cap brought near."""
    saved = files.load(path)
    saved.attrs["samples"] = int(saved.samples.max()) + 1001
    files.save(saved, path)
    assert (
        modjax(
            f"{SWEEP} --min-errors 1e6 --samples {saved.attrs['samples']} --out {path} --resume"
        )[0]
        == 0
    )
    assert_equals_an_unbroken_run(path, min_errors=1e6)


ENDLESS = f"{SWEEP} --min-errors 1e6 --samples 1e15 --out r.nc --resume"


@pytest.mark.slow
def test_a_sweep_survives_every_way_of_stopping_it(tmp_path, modjax):
    path = tmp_path / "r.nc"
    for number, devices in ((signal.SIGKILL, "1"), (signal.SIGTERM, "2"), (signal.SIGINT, "1")):
        before, hardware = samples_saved(path), {"JAX_NUM_CPU_DEVICES": devices}
        with running(start_modjax(ENDLESS, tmp_path, hardware)) as [process]:
            wait_for(lambda before=before: samples_saved(path) > before)
            process.send_signal(number)
            _, err = process.communicate(timeout=60)
        if number != signal.SIGKILL:
            assert process.returncode == 128 + number
            assert "--resume continues it" in err and err.count("\n") == 1
    assert files.load(path).stop.values.flat[-1] in ("unfinished", "")
    finish_early(path, modjax)


@pytest.mark.slow
def test_device_count_changes_no_count(tmp_path):
    devices = 8
    process = start_modjax(
        f"{SWEEP} --samples 3000001 --method auto --out r.nc",
        tmp_path,
        {"JAX_NUM_CPU_DEVICES": str(devices)},
    )
    assert process.communicate(timeout=120)[1] == ""
    assert files.load(tmp_path / "r.nc").attrs["device_count"] == devices
    assert_equals_an_unbroken_run(tmp_path / "r.nc", method="auto")


def two_processes(line, folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        flags = f"--distributed --coordinator 127.0.0.1:{probe.getsockname()[1]} --num-processes 2"
    return running(*(start_modjax(f"{line} {flags} --process-id {n}", folder) for n in range(2)))


@pytest.mark.slow
@pytest.mark.parametrize("victim", [0, 1])
def test_when_one_process_dies_the_other_ends_and_the_run_resumes(tmp_path, modjax, victim):
    with two_processes(ENDLESS, tmp_path) as processes:
        wait_for(lambda: samples_saved(tmp_path / "r.nc"))
        processes[victim].kill()
        _, err = processes[1 - victim].communicate(timeout=90)
    assert processes[1 - victim].returncode != 0
    assert "lost contact with another process" in err
    finish_early(tmp_path / "r.nc", modjax)


def test_progress_shows_on_a_terminal_and_a_closed_pipe_loses_nothing(tmp_path):
    screen, terminal = pty.openpty()
    line = f"{SWEEP} --samples 2e8 --out r.csv --plot r.svg"
    shown = b""
    with running(
        start_modjax(
            line, tmp_path, {"TERM": "xterm", "DISPLAY": "", "MPLBACKEND": "tkagg"}, stderr=terminal
        )
    ) as [process]:
        os.close(terminal)
        process.stdout.close()
        with contextlib.suppress(OSError):  # Linux's way to say that the terminal was closed.
            while text := os.read(screen, 4096):
                shown += text
        os.close(screen)
        assert process.wait(timeout=60) == 141
    assert b"Simulating" in shown and b"left" in shown and b"Error" not in shown
    assert {path.name for path in tmp_path.iterdir()} == {"r.csv", "r.svg"}
