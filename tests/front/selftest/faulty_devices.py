"""Runs `modjax selftest` under each fault that is named, and saves its reports as FAULT.json.

This needs a process of its own, since programs compiled with a fault would outlive a test.
"""

import json
import re
import sys
from pathlib import Path
from unittest import mock

import jax
from jax import lax

from modjax._core.draws import random_numbers
from modjax._core.numerics.stand_ins import STAND_INS
from modjax._front.cli.main import main
from modjax._front.selftest import report, simulations

unreached = set(STAND_INS.values())


def tuned_code(change):
    def changed(tuned):
        return lambda *arguments: change(tuned, tuned(*arguments))

    return mock.patch.dict(STAND_INS, {formula: changed(x) for formula, x in STAND_INS.items()})


def a_little_off(tuned, result):
    if tuned.__name__ == "map_rule":
        return result.at[..., 7].add(1)
    return result * 1.0001 if tuned.__name__ == "bit_llrs" else result


def ten_bits(x):
    if x.dtype.kind == "c":
        return lax.complex(ten_bits(x.real), ten_bits(x.imag))
    return lax.reduce_precision(x, 8, 10) if x.dtype == "float32" else x


def rounded_product(*operands, exact=lax.dot_general_p.bind, **options):
    return exact(*map(ten_bits, operands), **options)


def wide_radius(uniform, right=random_numbers.rayleigh):
    return 1.01 * right(uniform)


FAULTS = {  # Each has the checks to run: those that must fail, and a cheap one that must not.
    "none": (tuned_code(lambda tuned, result: unreached.discard(tuned) or result), ""),
    "wide": (
        mock.patch.object(random_numbers, "rayleigh", wide_radius),
        "Philox|Tails|Simulation: (binary|16-)",
    ),
    "tuned": (tuned_code(a_little_off), "Philox|^Bit LLRs$|Decisions on the circle"),
    "rounded": (
        mock.patch.object(lax.dot_general_p, "bind", rounded_product),
        "Philox|Products|Encoding, 16",
    ),
}

for name in sys.argv[1:]:
    fault, pattern = FAULTS[name]
    checks = [check for check in report.CHECKS if re.search(pattern, check.name)]
    timed = {} if pattern else simulations.MAIN_CASES
    with (
        fault,
        mock.patch.object(report, "CHECKS", checks),
        mock.patch.object(simulations, "MAIN_CASES", timed),
    ):
        status = main(["selftest", "--out", str(path := Path(f"{name}.json"))])
    more = {"status": status, "unreached": [repr(x) for x in unreached]}
    path.write_text(json.dumps(json.loads(path.read_text()) | more))
    jax.clear_caches()
