"""Nearest lattice points, beside fpylll's enumeration and vectorised NumPy."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from timing import judge, race

import modjax as mj
from modjax._core.numerics.dispatch import running_in

CASES = {  # Points for modjax, for NumPy and for fpylll; and the target, in times fpylll's rate.
    "E8": (2**21, 2**17, 2**13, 150),
    "BW16": (2**17, 2**13, 2**11, 20),
    "Leech": (2**14, 2**10, 2**7, 20),
    "random, n = 8": (2**18, 2**12, 2**13, 3),
    "random, n = 16": (2**15, 2**8, 2**12, 1),
}
WHOLE = {"E8": 2.0, "BW16": 2**0.5, "Leech": 8**0.5}
"""fpylll takes only integer bases. Times these, the named ones are whole."""


def with_fpylll(basis: np.ndarray, x: np.ndarray) -> Callable[[], np.ndarray]:
    """Squared distances. The reduction, Gram-Schmidt data and the change of frame are not timed."""
    from fpylll import GSO, LLL, Enumeration, IntegerMatrix

    n, gram = len(basis), GSO.Mat(LLL.reduction(IntegerMatrix.from_matrix(basis.tolist())))
    gram.update_gso()
    radius = sum(gram.get_r(k, k) for k in range(n)) / 3.99  # Babai's point lies within it.
    targets = [gram.from_canonical(point) for point in x.tolist()]
    return lambda: np.array(
        [Enumeration(gram).enumerate(0, n, radius, 0, target)[0][0] for target in targets]
    )


def with_numpy(lattice: mj.lattice.Lattice, x: np.ndarray) -> jax.Array:
    with running_in("numpy"):
        return mj.lattice.nearest(lattice, x)


def lattices() -> None:
    rng = np.random.default_rng(0)
    for name, (*counts, target) in CASES.items():
        if name in WHOLE:
            lattice, scale = mj.lattice.named(name), WHOLE[name]
        else:
            n, scale = int(name.split()[-1]), 2.0**16
            lattice = mj.lattice.Lattice(np.rint(scale * rng.standard_normal((n, n))) / scale)
        basis = np.asarray(lattice.basis, float)
        x = (rng.uniform(-2, 2, (counts[0], len(basis))) @ basis).astype(np.float32)
        few = x[: counts[2]].astype(float)
        entries = {
            "modjax": functools.partial(mj.lattice.nearest, lattice, jax.device_put(x)),
            "NumPy": functools.partial(with_numpy, lattice, x[: counts[1]]),
            "fpylll": with_fpylll(np.rint(scale * basis).astype(int), scale * few),
        }
        timings = race(entries, 5)
        squares = ((few - np.asarray(entries["modjax"]())[: len(few)]) ** 2).sum(-1)
        np.testing.assert_allclose(squares, entries["fpylll"]() / scale**2, rtol=1e-4)
        rates = [count / timings[who].seconds for who, count in zip(entries, counts, strict=True)]
        listing = ", ".join(f"{who} {rate:,.0f}" for who, rate in zip(entries, rates, strict=True))
        print(f"  {name}: {listing} points/s", end="")
        print(f", after {timings['modjax'].first_call:.1f} s of compiling")
        judge(f"over fpylll's, {name}", rates[0] / rates[2], least=target)
