"""Odd input gives the right result or an error that names the cause."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calls import CALLS, key

import modjax as mj

Y = np.array([1, -2, 0], np.float32)
TAKE_SAMPLES = [
    "wrap",
    "logpdf",
    "pdf",
    "cdf",
    "score",
    "log_arc_probability",
    "precode",
    "transmit",
    "llr",
    "log_posterior",
    "bit_llrs",
    "decide",
    "estimate_prior",
    "sigma_at_snr",
]
FAULTS = [
    *({"delta": bad} for bad in (-8, np.inf)),
    *({"sigma": bad} for bad in (-1, 0, np.nan)),
    *({"priors": bad} for bad in ([0.5, 0.6], [-0.5, 1.5])),
    {"symbols": [0, np.inf]},
]
ORDER_ONLY = ("bits_to_indices", "indices_to_bits")
FIELDS_READ = {
    **dict.fromkeys(ORDER_ONLY, ()),
    **dict.fromkeys(["wrap", "precode"], ("delta",)),
    "gaussian_noise": ("sigma",),
    **dict.fromkeys(
        {*mj.wrapped_normal.__all__, "wrapped_normal.sample", "binary", "pam", "qam"} - {"sample"},
        ("delta", "sigma"),
    ),
}


def link_of(convert):
    return mj.Link(convert([-1, 2]), convert([0.25, 0.75]), convert(8), convert(1))


def unchecked(link, **fields):
    """As an optimiser's update makes one."""
    leaves = [
        jnp.asarray(fields.get(f.name, getattr(link, f.name)), "float32")
        for f in dataclasses.fields(link)
    ]
    return jax.tree.unflatten(jax.tree.structure(link), leaves)


def test_every_public_function_is_tried():
    functions = {name for name in mj.__all__ if name.islower() and callable(getattr(mj, name))}
    functions |= {*mj.wrapped_normal.__all__, "wrapped_normal.sample"}
    assert set(CALLS) == functions - {"simulate", "sweep", "monte_carlo", "plot"}


@pytest.mark.parametrize("name", CALLS)
def test_any_numbers_give_one_result_and_bad_links_give_none(name):
    call, link = CALLS[name], link_of(np.float32)
    usual = call(link, Y)
    chex.assert_tree_all_finite(usual)
    for convert in (lambda x: x, np.float64, np.float16, lambda x: np.asarray(x, jnp.bfloat16)):
        chex.assert_trees_all_equal(call(link_of(convert), convert([1, -2, 0])), usual, strict=True)
    halves = call(link_of(lambda x: jnp.asarray(x, jnp.bfloat16)), jnp.asarray(Y, jnp.bfloat16))
    chex.assert_trees_all_equal(halves, call(link, jnp.asarray(Y)), strict=True)
    chex.assert_trees_all_equal_shapes_and_dtypes(halves, usual)
    chex.assert_trees_all_equal(
        call(mj.binary(np.int8(8), True, 0.25, -1, np.uint64(2)), Y.astype(int)), usual
    )
    coinciding = call(link.replace(symbols=[2, 2]), Y)
    assert name == "required_sigma" or not any(
        np.isnan(x).any() for x in jax.tree.leaves(coinciding)
    )

    if name != "gaussian_noise":
        with pytest.raises(ValueError, match=r"delta must be positive.*got -8"):
            call(unchecked(link, delta=-8), Y)
    faults = [fault for fault in FAULTS if fault.keys() <= set(FIELDS_READ.get(name, fault))]
    if name == "gaussian_noise":
        faults.remove({"sigma": 0})
    links = jax.tree.map(
        lambda *x: np.stack(x), link, *(unchecked(link, **fault) for fault in faults)
    )
    results = jax.jit(jax.vmap(call, (0, None)))(links, Y)
    for batch, one in zip(*map(jax.tree.leaves, (results, usual)), strict=True):
        batch = np.asarray(batch)
        np.testing.assert_allclose(batch[0], one, rtol=1e-5, atol=1e-5)
        assert (np.isnan(batch[1:]) if batch.dtype.kind == "f" else batch[1:] == -1).all()


@pytest.mark.parametrize("name", TAKE_SAMPLES)
def test_odd_samples(name):
    call, link = CALLS[name], link_of(np.float32)
    for bad in (np.nan, -np.inf):
        with pytest.raises(ValueError, match=f"must be finite, got {bad} at index 1"):
            call(link, [0, bad])
        spoilt = np.asarray(jax.jit(call)(link, np.array([0, 0, bad], np.float32)))[-1]
        assert (spoilt == -1 if name == "decide" else np.isnan(spoilt)).all()
    for nonsense in ("one", None, [[1], [1, 2]], *[[1j]] * (name not in ("wrap", "precode"))):
        with pytest.raises(ValueError, match="numbers"):
            call(link, nonsense)
    if name != "estimate_prior":
        assert len(call(link, [])) == 0


@pytest.mark.parametrize(
    "name", [name for name in CALLS if name not in ("precode", "estimate_prior", *ORDER_ONLY)]
)
def test_an_empty_batch(name):
    results = jax.eval_shape(CALLS[name], mj.binary([], 1.0), jnp.zeros(()))
    assert all(0 in result.shape for result in jax.tree.leaves(results))


def test_an_empty_batch_runs():
    assert (
        mj.error_probability(mj.binary([], 1.0)).shape
        == mj.simulate(mj.binary([], 1.0), 10).errors.shape
        == (0,)
    )


def test_precision_follows_jax(x64):
    assert mj.binary(5, 1).delta.dtype == np.float64
    assert mj.llr(mj.binary(np.float32(5), 1.0), 0.3).dtype == np.float32
    assert mj.llr(mj.binary(np.float32(5), 1.0), np.zeros(2)).dtype == np.float64
    np.testing.assert_allclose(
        mj.pam(3, 1, 1, jnp.full(3, 1 / 3, jnp.bfloat16)).priors, 1 / 3, rtol=1e-6
    )


def four():
    return mj.pam(4, 8, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mj.binary(5, -1), "sigma must be positive and finite in float32, got -1"),
        (lambda: mj.binary(5, 1e-50), "sigma must be positive and finite in float32"),
        (lambda: jax.jit(lambda: mj.binary(5, [1, 0]))(), "got 0.0 at index 1"),
        (lambda: mj.binary(5, 1, 1 + 1e-12), "pi0 must lie between 0 and 1"),
        (lambda: mj.binary(5, 1, h1=np.nan), "h1 must be finite"),
        (lambda: mj.binary([4, 5], [1, 2, 3]), r"delta \(2,\), sigma \(3,\)"),
        (lambda: mj.pam(1025, 1, 1), "order must be a whole number from 2 to 1,024"),
        (lambda: mj.pam(2.5, 1, 1), "order must be a whole number"),
        (lambda: mj.pam(3, 1, 1, [0.3, 0.3, 0.3]), r"priors must sum to 1, got \[0.3 0.3 0.3\]"),
        (lambda: mj.pam(3, 1, 1, [0.5, 0.5]), "one per symbol"),
        (lambda: mj.Link(0, 1, 1, 1), "symbols must have shape"),
        (lambda: jax.jit(mj.llr)(mj.binary([4, 5], 1), jnp.zeros(3)), "do not broadcast"),
        (lambda: mj.modulate(four(), [0, 4]), "indices must be whole numbers from 0 to 3, got 4"),
        (lambda: mj.sample(key(), four(), -1), "shape must be"),
        (lambda: mj.transmit(0, four(), 1.0), "key must be a JAX random key"),
        (lambda: mj.decide(four(), 0, "best"), "rule must be one of map, ml, estimated"),
        (lambda: mj.llr(four(), 0), "llr needs a binary link.*bit_llrs"),
        (lambda: mj.estimate_prior(four(), [0]), 'needs a binary link.*"em"'),
        (lambda: mj.estimate_prior(four(), [], "em"), "at least one sample"),
        (lambda: mj.estimate_prior(four(), [0], "em", axis=1), "axis must be"),
        (lambda: mj.cramer_rao_bound(four(), 10), "needs a binary link"),
        (lambda: mj.error_probability(four(), "estimated"), "needs a binary link"),
        (lambda: mj.error_probability(four(), block=0), "block must be"),
        (lambda: mj.error_probability(four(), receiver=mj.binary(8, 1)), "the link's 4 symbols"),
        (lambda: mj.error_probability(four(), receiver=mj.pam(4, 9, 1)), "must equal link.delta"),
        (lambda: mj.bit_llrs(mj.pam(3, 1, 1), 0), "power of two"),
        (lambda: mj.bit_llrs(four(), 0, [0, 1, 1, 2]), "each number from 0 to 3 once"),
        (lambda: mj.required_sigma(four(), 1e-6), "natural logarithm"),
        (lambda: mj.optimize_symbols(four(), max_power=-1), "max_power must be positive"),
        (lambda: mj.precode([1], [2, 1], 8), "taps must begin with 1"),
        (lambda: mj.simulate(four(), 10, key()), "seed must be a whole number, got a JAX"),
        (lambda: mj.error_probability(four(), block=key()), "block must be a whole number"),
        (lambda: mj.llr(mj.binary(5, 1), key()), "y must hold real numbers"),
        (lambda: mj.simulate(four(), 0), "samples must be"),
        (lambda: jax.jit(lambda link: mj.simulate(link, 10))(four()), "needs a concrete link"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_link_is_required_and_immutable():
    with pytest.raises(TypeError, match=r"link must be a modjax\.Link, got float"):
        mj.error_probability(5.0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        four().sigma = 2.0
