"""The command line's flags and help."""

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from modjax._core.numerics.types import ESTIMATORS, METHODS
from modjax._front.cli.ranges import (
    misordered,
    parse_count,
    parse_number,
    parse_values,
    parse_words,
)
from modjax._version import __version__

_EXAMPLES = {
    "sweep": """\
A list holds numbers and ranges: 1,2,5 or 1:0.5:20 (start:step:stop, with the stop included).

examples:
  modjax sweep --ratio 1:1:20 --pi0 0.1,0.3,0.5
  modjax sweep --ratio 1:1:20 --rule map,ml,estimated --samples 1e7 --out r.nc --plot r.png
  modjax sweep --ratio 10:10:150 --samples 1e6 --method auto
  modjax sweep --ratio 20:20:80 --order 4,16 --samples 1e9 --min-errors 200 --out m.nc --resume
""",
    "plot": "example:\n  modjax plot r.nc --out r.pdf --ymin 1e-12\n",
    "verify": "example:\n  modjax verify --plot landscape.png\n",
    "paper": "example:\n  modjax paper --out figures\n",
    "info": "example:\n  modjax info --device gpu\n",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="modjax",
        description="Exact and simulated errors of the modulo AWGN channel, y = (x + w) mod Δ.",
        epilog="examples:\n  modjax sweep --ratio 1:1:20 --samples 1e7 --plot r.png\n"
        "  modjax verify\n  modjax sweep --help\n",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"modjax {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        style: dict[str, Any] = {"formatter_class": parser.formatter_class, "allow_abbrev": False}
        description = f"{summary[0].upper()}{summary[1:]}."
        return commands.add_parser(
            name, help=summary, description=description, epilog=_EXAMPLES[name], **style
        )

    _add_sweep(command("sweep", "compute and simulate error rates over a grid"))

    plot = command("plot", "draw a saved sweep")
    plot.add_argument("result", type=_path, metavar="RESULT.nc")
    plot.add_argument(
        "--out", type=_path, metavar="FILE", help=".png, .pdf or .svg (default: RESULT.png)"
    )

    plot.add_argument(
        "--ymin", type=_typed(parse_number), metavar="P", help="the least error probability to show"
    )

    verify = command("verify", "check the paper's lemmas and theorems by gradient optimisation")
    verify.add_argument(
        "--plot", type=_path, metavar="FILE", help="draw Pe(h0, h1) with the optimiser's paths"
    )
    paper = command("paper", "draw the paper's five figures, and save the data behind them")
    paper.add_argument(
        "--out", type=_path, default=Path("figures"), metavar="DIR", help="(default: figures)"
    )
    for seeded in (verify, paper):
        seeded.add_argument(
            "--seed", type=_typed(parse_count), default=0, metavar="N", help="(default: 0)"
        )
    for local in (verify, paper, command("info", "show versions and devices")):
        _add_device(local)
        local.set_defaults(distributed=False, coordinator=None, num_processes=None, process_id=None)

    options = parser.parse_args(_with_negative_values_attached(arguments))
    if options.command is None:
        parser.print_help()
        parser.exit()
    return options


def _add_sweep(sweep: argparse.ArgumentParser) -> None:
    count: dict[str, Any] = {"type": _typed(parse_count), "metavar": "N"}

    add = sweep.add_argument_group("grid").add_argument
    add("--ratio", **_list_of(parse_values), required=True, help="values of Δ/σ")
    add("--pi0", **_list_of(parse_values), help="values of P(bit 0) (default: 0.5)")
    add(
        "--order",
        **_list_of(parse_values),
        help="numbers of PAM symbols, with equal priors (default: 2)",
    )
    add(
        "--rule",
        **_list_of(parse_words),
        default=["map", "ml"],
        help="of map, ml, estimated (default: map,ml)",
    )
    add(
        "--block",
        **count,
        default=1000,
        help="samples that the estimated rule learns from (default: 1000)",
    )
    add(
        "--estimator",
        type=_word,
        choices=ESTIMATORS,
        default="two-step",
        help="how it learns (default: two-step)",
    )

    add = sweep.add_argument_group("simulation").add_argument
    add(
        "--samples",
        **count,
        default=0,
        help="for each point, or the cap under a stop rule (default: 0, analytic only)",
    )
    add("--seed", **count, default=0, help="(default: 0)")
    add(
        "--method",
        type=_word,
        choices=METHODS,
        default="plain",
        help="importance measures rare errors; auto uses it where they are (default: plain)",
    )
    add("--min-errors", **count, help="stop a point once each rule has this many errors")
    add(
        "--rel-width",
        type=_typed(parse_number),
        metavar="X",
        help="stop a point once each 95%% interval is narrower than X times its estimate",
    )

    output = sweep.add_argument_group("output")
    output.add_argument(
        "--out", type=_path, metavar="FILE", help=".nc, which is saved every few seconds, or .csv"
    )
    output.add_argument("--plot", type=_path, metavar="FILE", help=".png, .pdf or .svg")
    add = output.add_mutually_exclusive_group().add_argument
    add("--resume", action="store_true", help="continue or extend the .nc file, if it exists")
    add("--force", action="store_true", help="replace an existing result")

    devices = sweep.add_argument_group("devices")
    _add_device(devices)
    devices.add_argument(
        "--distributed",
        action="store_true",
        help="run as one of several processes; under srun, no other flag is needed",
    )
    devices.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    devices.add_argument("--num-processes", **count, help="how many processes there are")
    devices.add_argument("--process-id", **count, help="which one this is, from 0")


def _add_device(group: Any) -> None:
    text = "auto takes the GPUs if there are any; gpu fails if there are none (default: auto)"
    group.add_argument(
        "--device", type=_word, choices=("auto", "cpu", "gpu"), default="auto", help=text
    )


def _word(text: str) -> str:
    return text.strip().lower()


def _path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    try:
        return Path(text).expanduser()
    except RuntimeError:  # No such user, so the ~ is part of the name.
        return Path(text)


def _typed(parse_text: Callable[[str], Any]) -> Callable[[str], Any]:
    """argparse keeps the message only of its own kind of error."""

    def convert(text: str) -> Any:
        try:
            return parse_text(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def _list_of(parse_text: Callable[[str], Any]) -> dict[str, Any]:
    """A list is read whole, even if the shell has split it at its spaces."""

    class Joined(argparse.Action):
        def __call__(
            self, parser: Any, namespace: Any, values: Any, option_string: Any = None
        ) -> None:
            try:
                setattr(namespace, self.dest, parse_text(" ".join(values)))
            except ValueError as error:
                raise argparse.ArgumentError(self, str(error)) from None
            if parse_text is parse_values:
                for note in misordered(" ".join(values)):
                    print(f"modjax: note: {note}", file=sys.stderr)

    return {"action": Joined, "nargs": "+", "metavar": "LIST"}


def _with_negative_values_attached(arguments: Sequence[str]) -> list[str]:
    """argparse takes -1e6 and -1:1:5 for flags, and would hide what is wrong with them."""
    joined: list[str] = []
    for argument in arguments:
        if joined and re.match(r"-[\d.]", argument) and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined
