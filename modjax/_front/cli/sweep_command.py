"""`modjax sweep`: run a sweep so that no work is lost, however it ends."""

import argparse
import contextlib
import importlib
import signal
import threading
import time
import zlib
from collections.abc import Generator, Iterator
from pathlib import Path

import jax
import numpy as np

from modjax._front.cli import device_setup
from modjax._front.cli.progress import progress_bar
from modjax._front.cli.table import format_table
from modjax._front.plots import style
from modjax._front.plots.curves import plot_sweep
from modjax._runs.engine import processes
from modjax._runs.statistics.stop_rules import stop_reasons
from modjax._runs.storage import datasets, file_formats
from modjax._runs.studies.grids import Grid
from modjax._runs.studies.settings import Settings
from modjax._runs.studies.sweep import Sweep

_SECONDS_BETWEEN_SAVES = 2.0


class StoppedError(Exception):
    """The run ended early, with this message and exit status."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


def run(options: argparse.Namespace) -> int:
    names = ("samples", "seed", "block", "estimator", "method", "min_errors", "rel_width")
    settings = Settings.checked(
        rules=tuple(options.rule), **{name: getattr(options, name) for name in names}
    )
    sweep = Sweep(Grid.checked(options.ratio, options.pi0, options.order), settings)
    _check_outputs(options)
    if options.resume and options.out.exists():
        saved = file_formats.load(options.out)
        try:
            sweep.restore(saved)
        except ValueError as error:
            raise ValueError(f"cannot resume {options.out}: {error}") from None
    device_setup.set_up(options)
    _require_agreement(sweep)

    # XLA releases the interpreter while it compiles, which leaves time for this slow import.
    threading.Thread(target=importlib.import_module, args=("xarray",)).start()
    leader = jax.process_index() == 0
    checkpoint = options.out if leader and options.out and _is_netcdf(options.out) else None
    _work(sweep, checkpoint, leader)
    if leader:
        result = sweep.dataset()
        if options.out:
            file_formats.save(result, options.out)
        if options.plot:
            plot_sweep(result, options.plot)
        print(format_table(result, saved=options.out is not None))
    return 0


def _is_netcdf(path: Path) -> bool:
    return path.suffix.lower() == ".nc"


def _check_outputs(options: argparse.Namespace) -> None:
    if options.plot:
        file_formats.check_destination(options.plot, style.SUFFIXES)
    if options.resume and not (options.out and _is_netcdf(options.out)):
        raise ValueError("--resume needs --out with a .nc file, which is where progress is saved")
    if options.out:
        file_formats.check_destination(options.out, (".nc", ".csv"))
        if options.out.exists() and not (options.resume or options.force):
            resume = "--resume to continue it, or " if _is_netcdf(options.out) else ""
            raise ValueError(f"{options.out} exists; add {resume}--force to replace it")


def _require_agreement(sweep: Sweep) -> None:
    if jax.process_count() > 1:
        axes = b"".join(axis.tobytes() for axis in sweep.grid.axes.values())
        state = f"{sweep.settings}{datasets.checksum(sweep.log_analytic, sweep.tally)}"
        if len(set(processes.gather(np.int64(zlib.crc32(axes + state.encode()))))) > 1:
            raise ValueError(
                "the processes differ in their settings, or do not all see the file to resume"
            )


def _work(sweep: Sweep, checkpoint: Path | None, show_progress: bool) -> None:
    with _caught_signals() as caught:
        next_save = time.monotonic() + _SECONDS_BETWEEN_SAVES

        def stop(reason: str, status: int) -> StoppedError:
            if checkpoint:
                file_formats.save(sweep.dataset(), checkpoint)
                reason += f"; progress is saved in {checkpoint}, and --resume continues it"
            return StoppedError(reason, status)

        try:
            with contextlib.closing(_steps(sweep, show_progress)) as steps:
                for _ in steps:
                    # A signal to any process stops them all after the same round.
                    if number := int(processes.gather(np.int64(max(caught, default=0))).max()):
                        raise stop(f"stopped by {signal.Signals(number).name}", 128 + number)
                    if checkpoint and (began := time.monotonic()) >= next_save:
                        file_formats.save(sweep.dataset(), checkpoint)
                        # A huge grid is saved less often, or saving would be most of the run.
                        next_save = time.monotonic() + max(
                            _SECONDS_BETWEEN_SAVES, 10 * (time.monotonic() - began)
                        )
        except processes.PeerLostError as error:
            raise stop(str(error), 1) from error


def _steps(sweep: Sweep, show: bool) -> Generator[None, None, None]:
    with progress_bar("Analytic values", "points", sweep.grid.size, show) as advance:
        for points in sweep.analyse():
            yield advance(points, points)
    unfinished = stop_reasons(sweep.settings, sweep.tally) == ""
    remaining = (sweep.settings.samples - sweep.tally.samples[unfinished]).sum(dtype=float)
    with progress_bar("Simulating", "decisions", remaining, show) as advance:
        for drawn, settled in sweep.simulate():
            yield advance(drawn, settled)


@contextlib.contextmanager
def _caught_signals() -> Iterator[list[int]]:
    """Note Ctrl-C and SIGTERM for the end of the round. A second Ctrl-C acts at once."""
    caught: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield caught
        return

    def note(number: int, _: object) -> None:
        if signal.SIGINT in caught and number == signal.SIGINT:
            raise KeyboardInterrupt
        caught.append(number)

    previous = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield caught
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
