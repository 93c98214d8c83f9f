"""What a command says on standard error: one line for each note, warning or error."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import Any


def say(message: str) -> None:
    # An exception's text may hold bytes that are not valid UTF-8.
    line = " ".join(message.splitlines()).encode(errors="backslashreplace").decode()
    print(f"modjax: {line}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def saying_warnings() -> Iterator[None]:
    """Warnings for users come without a line of source. Others, such as NumPy's, need theirs."""
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if category is UserWarning:
            say(f"warning: {message}")
        else:
            usual(message, category, *place, **more)

    warnings.showwarning = show
    try:
        yield
    finally:
        warnings.showwarning = usual
