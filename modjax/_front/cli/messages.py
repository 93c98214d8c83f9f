"""What a command says on standard error: one line for each note, warning or error."""

import sys


def say(message: str) -> None:
    # An exception's text may hold bytes that are not valid UTF-8.
    line = " ".join(message.splitlines()).encode(errors="backslashreplace").decode()
    print(f"modjax: {line}", file=sys.stderr, flush=True)
