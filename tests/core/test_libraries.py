"""NumPy and JAX run the same formulas, and users see no difference but the speed."""

import functools
import os
import subprocess
import sys
import textwrap

import jax
import numpy as np
import pytest
from helpers import ROOT

import modjax as mj
from modjax import wrapped_normal
from modjax._core.numerics.dispatch import running_in
from modjax._core.numerics.stand_ins import STAND_INS


@functools.cache
def links(count):
    """Narrow and wide noise in one batch, and a sample for each link. None of it may be written."""
    rng = np.random.default_rng(0)
    sigma, y = np.geomspace(0.2, 5, count, dtype="f"), rng.uniform(-9, 9, count).astype("f")
    sigma.flags.writeable = y.flags.writeable = False
    four = mj.Link([-3, -1.2, 1, 2.5], [0.1, 0.4, 0.3, 0.2], 8.0, sigma)
    return mj.binary(8.0, sigma, 0.3, -1.0, 2.5), four, sigma, y


def torus(four):
    return four.replace(symbols=np.array([-3, 1j, 2 + 2j, 1 - 3j], "F"))


def channels(y, users):
    return (
        3 * np.eye(users, dtype="f")
        + y[: len(y) // users**2 * users**2].reshape(-1, users, users) / 30
    )


CALLS = {  # name: (the size of a large batch, a function of `links`)
    "density": (2**16, lambda _, __, s, y: [
        f(y, 8.0, s) for f in (wrapped_normal.logpdf, wrapped_normal.cdf, wrapped_normal.score)
    ]),
    "fisher": (2**10, lambda _, __, s, y: wrapped_normal.fisher_information(8.0, s)),
    "llr": (2**16, lambda two, _, s, y: mj.llr(two, y)),
    "bit_llrs": (2**15, lambda _, four, s, y: mj.bit_llrs(four, y)),
    "torus posterior": (2**15, lambda _, four, s, y: mj.log_posterior(torus(four), y + 1j)),
    "binary error": (2**15, lambda two, *_: mj.log_error_probability(two)),
    "bit error": (2**12, lambda _, four, *__: mj.bit_error_probability(four)),
    "estimated error": (2**9, lambda two, *_: mj.error_probability(two, "estimated", 100)),
    "cramer_rao": (2**10, lambda two, *_: np.log(mj.cramer_rao_bound(two, 10))),
    "information": (2**8, lambda _, four, *__: [
        mj.mutual_information(four), mj.bitwise_information(four), mj.capacity(four)
    ]),
    "torus information": (4, lambda _, four, *__: mj.mutual_information(torus(four))),
    "em": (2**16, lambda _, four, s, y: mj.estimate_prior(four[len(y) // 2], y, "em")),
    "precoder": (2**16, lambda _, __, s, y: mj.thp.design(channels(y, 2), 10.0)),
}  # fmt: skip


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_large_batches_agree(name):
    """XLA hands long sums to a library, which gets some of them wrong."""
    count, call = CALLS[name]
    results = []
    for library in ("numpy", "jax"):
        with running_in(library):
            results.append(jax.tree.leaves(call(*links(count))))
    for plain, compiled in zip(*results, strict=True):
        assert jax.typeof(plain) == jax.typeof(compiled)
        np.testing.assert_allclose(compiled, plain, rtol=1e-4, atol=1e-4, equal_nan=False)


def test_numpys_results_are_jax_arrays_on_the_device_of_the_arguments():
    device = jax.devices()[-1]
    for place in (np.asarray, lambda x: jax.device_put(x, device)):
        results = []
        for library in ("numpy", "jax"):
            with running_in(library):
                results.append(mj.snr_db(mj.binary(5.0, place(np.float32([1, 2])))))
        assert len({(jax.typeof(x), x.sharding, x.committed, type(x)) for x in results}) == 1


def run(script, **environment):
    paths = os.pathsep.join([str(ROOT / "tests"), *sys.path])
    environment = os.environ | {"PYTHONPATH": paths} | environment
    command = [sys.executable, "-W", "error", "-c", textwrap.dedent(script)]
    subprocess.run(command, env=environment, check=True, timeout=300)


def test_small_calls_compile_nothing():
    run("""
        import jax, numpy as np, modjax as mj
        programs = []
        def note(event, _, **details):
            if event.endswith("jaxpr_to_mlir_module_duration"):
                programs.append(details)
        jax.monitoring.register_event_duration_secs_listener(note)

        y, wn = np.linspace(-2, 2, 50), mj.wrapped_normal
        two, pam, qam = mj.binary(5.0, 1.0, 0.3), mj.pam(16, 32.0, 0.4), mj.qam(16, 8.0, 0.4)
        grid = mj.binary(np.linspace(2, 20, 50)[:, None], 1.0, np.linspace(0.05, 0.5, 10))
        for link in two, pam, qam, grid[3]:
            for f in (mj.error_probability, mj.log_bit_error_probability, mj.mutual_information,
                      mj.bitwise_information, mj.capacity, mj.snr_db):
                f(link)
            mj.required_sigma(link, -9.0), mj.sigma_at_snr(link, 9.0), link.replace(sigma=0.5)
            for f in mj.bit_llrs, mj.log_posterior, mj.decide:
                f(link, y[:10] + 0j if link is qam else y[:10])
            bits = np.asarray(mj.indices_to_bits(link, [0, 1] * 5))
            mj.modulate(link, np.asarray(mj.bits_to_indices(link, bits)))
        mj.error_probability(grid), mj.error_probability(two, "estimated"), mj.llr(two, y)
        mj.decision_regions(pam), mj.cramer_rao_bound(two, 10), mj.decide(two, y, "estimated")
        [mj.estimate_prior(two, y, method) for method in ("two-step", "iterated", "em")]
        [f(y, 5.0, 1.0) for f in (wn.logpdf, wn.pdf, wn.cdf, wn.score)], mj.wrap(y, 1.0)
        wn.log_arc_probability(-2.5, y, 5.0, 1.0), wn.fisher_information(5.0, 1.0)
        mj.thp.encode(mj.thp.design([[1.0, 0.5j], [0.3, 0.6]], 10.0), [1, 1j], 4.0)
        mj.thp.design_filters([1.0, 0.5], 20.0, 8)
        assert not programs, programs
        jax.jit(lambda: 0)()
        assert programs
    """)


@pytest.mark.slow
def test_without_tuned_code_jax_runs_the_plain_formulas():
    assert STAND_INS
    script = """
        import sys
        sys.path.append(sys.path[1] + "/core")
        import test_libraries as tests
        assert not tests.STAND_INS
        for name in "density", "bit_llrs", "binary error", "precoder":
            tests.test_large_batches_agree(name)
    """
    run(script, MODJAX_TUNED="0")
