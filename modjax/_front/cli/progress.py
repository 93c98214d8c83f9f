"""A progress bar on standard error, shown only on a terminal."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(
    title: str, unit: str, total: float, wanted: bool
) -> Iterator[Callable[[int, int], None]]:
    """Yields a function of how much more work was done, and how much less now remains."""
    if not (wanted and total and sys.stderr.isatty()):
        yield lambda done, settled: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn(title),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[rate]}"),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(title, total=total, rate="compiling")
        began, since = 0.0, 0

        def advance(done: int, settled: int) -> None:
            nonlocal began, since
            if began:
                since += done
                bar.update(task, rate=_rate(since / (time.perf_counter() - began), unit))
            else:  # The first step includes compilation.
                began = time.perf_counter()
            bar.advance(task, settled)

        yield advance


def _rate(per_second: float, unit: str) -> str:
    return (
        f"{per_second / 1e6:,.0f} M {unit}/s"
        if per_second >= 1e7
        else f"{per_second:,.0f} {unit}/s"
    )
