"""Running a study so that no work is lost, however it ends."""

import abc
import collections
import contextlib
import dataclasses
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from modjax._core.numerics.types import HostArray
from modjax._runs.engine import devices, processes
from modjax._runs.engine.rounds import MiscountError, Progress
from modjax._runs.statistics.curves import Curves
from modjax._runs.statistics.stop_rules import StopRule
from modjax._runs.storage import datasets, file_formats, resuming
from modjax._runs.storage.atomic_writes import check_destination
from modjax._runs.studies.progress import progress_bar

if TYPE_CHECKING:
    import xarray

_SECONDS_BETWEEN_SAVES = 2.0
_PAUSE_OVER_SAVING = 10
"""A huge grid is saved less often, or saving would be most of the run."""


class Phase(NamedTuple):
    title: str
    unit: str
    total: float
    steps: Iterator[Progress]


class Study(abc.ABC):
    """A run under way. It can be saved whenever the steps of a phase are paused."""

    layout: datasets.Layout
    stop_rule: StopRule
    contents: datasets.Contents
    curves: Curves

    @abc.abstractmethod
    def phases(self) -> Iterator[Phase]: ...

    def restore(self, saved: "xarray.Dataset") -> "xarray.Dataset":
        """Go on from a saved result. Returns it, with the dimensions of this study."""
        resuming.restore(saved, self.layout, self.contents)
        return saved


class Stopped(KeyboardInterrupt):
    """A signal ended the run, after a whole round."""

    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.number = number


@dataclasses.dataclass(frozen=True)
class Output:
    """Where a result goes, and what is shown meanwhile."""

    out: str | os.PathLike[str] | None
    resume: bool
    force: bool
    progress: bool | None
    command_line: bool = False

    @property
    def path(self) -> Path | None:
        return None if self.out is None else Path(self.out).expanduser()

    @property
    def checkpoint(self) -> Path | None:
        return self.path if self.path and file_formats.can_resume(self.path) else None

    def flag(self, name: str) -> str:
        return f"--{name}" if self.command_line else f"{name}=True"

    def check(self) -> None:
        resume, force = self.flag("resume"), self.flag("force")
        if self.resume and self.force:
            raise ValueError(f"{resume} is not allowed with {force}")
        if self.resume and not self.checkpoint:
            out = "--out" if self.command_line else "out="
            raise ValueError(
                f"{resume} needs {out} with a .nc file, which is where progress is saved"
            )
        if self.path and processes.index() == 0:
            check_destination(self.path, file_formats.WRITERS)
            if self.path.exists() and not (self.resume or self.force):
                otherwise = f"{resume} to continue it, or " if self.checkpoint else ""
                raise ValueError(f"{self.path} exists; add {otherwise}{force} to replace it")


def supervise(make_study: Callable[[], Study], output: Output) -> "xarray.Dataset":
    """Check, resume, run and save a study, in every process of the run."""
    with processes.Exchange():
        output.check()
        study = make_study()
    resumes = {"resume": output.resume}
    require_agreement(
        {"command": study.layout.kind, **study.layout.settings, **resumes}, study.layout.axes
    )
    saved = _resume(study, output.path) if output.resume and output.path else None

    def result() -> "xarray.Dataset":
        built = datasets.build(
            study.layout, study.stop_rule, study.contents, study.curves.past_end()
        )
        return built if saved is None else resuming.with_additions(built, saved, study.layout)

    def save(path: Path | None, built: "xarray.Dataset | None" = None) -> None:
        if path and processes.index() == 0:
            file_formats.save(result() if built is None else built, path)

    checkpoint = output.checkpoint
    with _caught_signals(bool(checkpoint) or output.command_line) as caught:
        try:
            _work(study, output, caught, lambda: save(checkpoint))
        except Stopped as stop:
            _note_saved(stop, checkpoint, output)
            raise
        except (ValueError, MiscountError, processes.PeerFailedError) as error:
            processes.in_first(lambda: save(output.path))  # These reach every process at once.
            _note_saved(error, output.path, output)
            raise
        except _SaveError:
            raise
        except Exception as error:
            save(checkpoint)
            _note_saved(error, checkpoint, output)
            raise
        final = result()
        processes.in_first(lambda: save(output.path, final))
    return final


def _note_saved(error: BaseException, path: Path | None, output: Output) -> None:
    if path and processes.index() == 0:
        resume = f", and {output.flag('resume')} continues it" if output.checkpoint else ""
        error.add_note(f"progress is saved in {path}{resume}")


def require_agreement(settings: Mapping[str, Any], arrays: Mapping[str, HostArray]) -> None:
    """Refuse processes that would plan different rounds, or draw different samples."""
    if processes.count() == 1:
        return
    import scipy

    def words(value: Any) -> str:
        if np.ndim(value) == 0:
            return str(value)
        values = np.ravel(value)
        return resuming.brief(values) + (f" #{datasets.digest(values)[:8]}" * (len(values) > 5))

    facts = {**datasets.versions(), "scipy_version": scipy.__version__, **settings, **arrays}
    processes.require_agreement({name: words(value) for name, value in facts.items()})


def _resume(study: Study, path: Path) -> "xarray.Dataset | None":
    with processes.Exchange():
        saved = file_formats.load(path) if path.exists() else None
    found = "no such file" if saved is None else f"checksum {saved.attrs.get('checksum')!s:.12}"
    processes.require_agreement({"the file to resume": found})
    with processes.Exchange():
        try:
            return None if saved is None else study.restore(saved)
        except ValueError as error:
            raise ValueError(f"cannot resume {path}: {error}") from error.__cause__


class _SaveError(OSError):
    """A checkpoint could not be written, so another attempt would say nothing new."""


def _work(study: Study, output: Output, caught: list[int], save: Callable[[], object]) -> None:
    next_save = time.monotonic() + _SECONDS_BETWEEN_SAVES
    with contextlib.closing(_steps(study, output.progress)) as steps:
        for _ in steps:
            # Every process stops after the same round, and waits for the same saves.
            due = (
                bool(output.checkpoint) and processes.index() == 0 and time.monotonic() >= next_save
            )
            news = [signal.SIGINT in caught, signal.SIGTERM in caught, due]
            interrupted, terminated, saving = processes.total(np.array(news, np.int64))
            if saving or interrupted or terminated:
                began = time.monotonic()
                try:
                    processes.in_first(save)
                except OSError as error:
                    raise _SaveError(str(error)) from error
                pause = max(_SECONDS_BETWEEN_SAVES, _PAUSE_OVER_SAVING * (time.monotonic() - began))
                next_save = time.monotonic() + pause
            if interrupted or terminated:
                raise Stopped(signal.SIGTERM if terminated else signal.SIGINT)


def _steps(study: Study, progress: bool | None) -> Generator[None, None, None]:
    wanted = progress if processes.index() == 0 else False
    for title, unit, total, steps in study.phases():
        with progress_bar(f"{title} on {devices_in_words()}", unit, total, wanted) as advance:
            for step in steps:
                yield advance(*step)


def devices_in_words() -> str:
    """Such as "2 × NVIDIA A100", or "the CPU"."""
    kinds = collections.Counter(device.device_kind for device in devices.of_all_processes())
    words = " and ".join(f"{count} × {kind.replace('cpu', 'CPU')}" for kind, count in kinds.items())
    if processes.count() > 1:
        return f"{words} in {processes.count()} processes"
    return "the CPU" if words == "1 × CPU" else words


@contextlib.contextmanager
def _caught_signals(wanted: bool) -> Iterator[list[int]]:
    """Note Ctrl-C and SIGTERM for the end of the round. A second Ctrl-C acts at once."""
    caught: list[int] = []
    if not wanted or threading.current_thread() is not threading.main_thread():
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
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
