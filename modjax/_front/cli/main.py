"""The `modjax` command: dispatch, and one line for whatever goes wrong."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import jax

from modjax._core.numerics import checks
from modjax._front.cli import arguments, device_setup, sweep_command
from modjax._front.paper import figures, theorems
from modjax._front.paper.landscape import plot_landscape
from modjax._front.plots import style
from modjax._front.plots.curves import plot_sweep
from modjax._runs.storage import file_formats


def program() -> NoReturn:
    # The collector would search JAX's many lasting objects again and again, and once more at exit.
    gc.freeze()
    status = main(sys.argv[1:])
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str]) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Not every terminal has Δ and σ.
    try:
        options = arguments.parse(argv)
        commands = {
            "sweep": sweep_command.run,
            "plot": _plot,
            "verify": _verify,
            "paper": _paper,
            "info": _info,
        }
        status = commands[options.command](options)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # The reader has had enough. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except ValueError as error:
        return _fail(f"error: {error}", 2)
    except OSError as error:
        return _fail(f"error: {error}", 1)
    except sweep_command.StoppedError as error:
        return _fail(str(error), error.status)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)


def _fail(message: str, status: int) -> int:
    print(f"modjax: {' '.join(message.splitlines())}", file=sys.stderr, flush=True)
    if status == 1 and jax.distributed.is_initialized():
        os._exit(status)  # An orderly exit would wait for processes that will never join it.
    return status


def _plot(options: argparse.Namespace) -> int:
    if options.ymin is not None and not 0 < options.ymin < 1:
        raise ValueError(f"--ymin must lie between 0 and 1, got {options.ymin:g}")
    result = file_formats.load(options.result)
    destination = options.out or options.result.with_suffix(".png")
    file_formats.check_destination(destination, style.SUFFIXES)
    plot_sweep(result, destination, options.ymin)
    print(f"Wrote {destination}")
    return 0


def _verify(options: argparse.Namespace) -> int:
    seed = checks.seed(options.seed)
    if options.plot:
        file_formats.check_destination(options.plot, style.SUFFIXES)
    device_setup.set_up(options)
    with jax.enable_x64(True):
        search = theorems.search(seed)
        findings = theorems.findings(search, seed)
        if options.plot:
            plot_landscape(search, options.plot)
    print(theorems.report(search, findings))
    return 0 if all(finding.holds == finding.expected for finding in findings) else 1


def _paper(options: argparse.Namespace) -> int:
    seed = checks.seed(options.seed)
    device_setup.set_up(options)
    with jax.enable_x64(True):
        written = figures.reproduce(options.out, seed)
    print("\n".join(written))
    return 0


def _info(options: argparse.Namespace) -> int:
    device_setup.set_up(options)
    print(device_setup.describe())
    return 0
