"""The largest calls that NumPy runs: a hundred of them, against compiling and running as many."""

from functools import partial

import jax
import numpy as np
from timing import judge, race

import modjax as mj
from modjax._core.numerics.dispatch import running_in


def calls() -> dict[str, partial]:
    rng = np.random.default_rng(0)

    def y(*shape: int) -> np.ndarray:
        return rng.uniform(-2.5, 2.5, shape).astype(np.float32)

    def two(count: int) -> mj.Link:
        return mj.binary(5.0, np.geomspace(0.2, 2.5, count), 0.3)

    def sixteen(count: int) -> mj.Link:
        return mj.pam(16, 5.0, np.geomspace(0.05, 2, count), np.arange(1, 17) / 136)

    one, pam = two(1)[0], sixteen(1)[0]
    return {
        "logpdf": partial(mj.wrapped_normal.logpdf, y(2**15), 5.0, 2.0),
        "cdf": partial(mj.wrapped_normal.cdf, y(2**12), 5.0, 1.0),
        "wrap": partial(mj.wrap, y(2**14), 1.0),
        "llr": partial(mj.llr, one, y(2**15)),
        "bit_llrs": partial(mj.bit_llrs, pam, y(2**12)),
        "decide": partial(mj.decide, pam, y(2**12)),
        "estimate_prior": partial(mj.estimate_prior, one, y(2**16)),
        "estimate_prior, em": partial(mj.estimate_prior, pam, y(2**12), "em"),
        "Pe, binary": partial(mj.error_probability, two(2**10)),
        "Pe, 16 symbols": partial(mj.error_probability, sixteen(16)),
        "Pe, estimated": partial(mj.error_probability, two(4), "estimated"),
        "required_sigma, binary": partial(mj.required_sigma, two(2**10), -9.0),
        "required_sigma, 16 symbols": partial(mj.required_sigma, sixteen(16), -9.0),
        "mutual_information": partial(mj.mutual_information, two(500)),
        "thp.design": partial(mj.thp.design, y(2**9, 4, 4), 10.0),
    }


def small_calls() -> None:
    for name, call in calls().items():
        jax.clear_caches()
        [ours, compiled] = race({"": call, "JAX": running_in("jax")(call)}, 3).values()
        seconds = [x.first_call + 100 * x.seconds for x in (ours, compiled)]
        judge(f"{name}: {seconds[0]:.2f} s, over JAX's time", seconds[0] / seconds[1], most=1)
