"""Every public function on arrays, as a function of a link and of samples y."""

import jax
import jax.numpy as jnp
import pytest

import modjax as mj
from modjax._core.tuned.sample_tiles import CPU_TERMS


def key():
    return jax.random.key(0)


def ones(y):
    return jnp.ones_like(y if isinstance(y, jax.Array) else mj.wrap(y, 1.0), int)


CALLS = {
    "wrap": lambda link, y: mj.wrap(y, link.delta),
    "logpdf": lambda link, y: mj.wrapped_normal.logpdf(y, link.delta, link.sigma),
    "pdf": lambda link, y: mj.wrapped_normal.pdf(y, link.delta, link.sigma),
    "cdf": lambda link, y: mj.wrapped_normal.cdf(y, link.delta, link.sigma),
    "score": lambda link, y: mj.wrapped_normal.score(y, link.delta, link.sigma),
    "fisher_information": lambda link, _: mj.wrapped_normal.fisher_information(
        link.delta, link.sigma
    ),
    "log_arc_probability": lambda link, y: mj.wrapped_normal.log_arc_probability(
        -link.delta / 2, y, link.delta, link.sigma
    ),
    "wrapped_normal.sample": lambda link, _: mj.wrapped_normal.sample(
        key(), 3, link.delta, link.sigma
    ),
    "precode": lambda link, y: mj.precode(y, [1.0, 0.5], link.delta),
    "binary": lambda link, y: mj.llr(mj.binary(link.delta, link.sigma, h0=y), link.sigma / 2),
    "pam": lambda link, y: mj.log_posterior(mj.pam(4, link.delta, link.sigma), y),
    "qam": lambda link, y: mj.bit_llrs(mj.qam(16, link.delta, link.sigma), y),
    "modulate": lambda link, y: mj.modulate(link, ones(y)),
    "bits_to_indices": lambda link, y: mj.bits_to_indices(
        link, jnp.repeat(ones(y)[..., None], link.order.bit_length() - 1, -1)
    ),
    "indices_to_bits": lambda link, y: mj.indices_to_bits(link, ones(y)),
    "transmit": lambda link, y: mj.transmit(key(), link, y),
    "sample": lambda link, _: mj.sample(key(), link, 3),
    "gaussian_noise": lambda link, _: mj.gaussian_noise(key(), (), link.sigma, link.sigma.dtype),
    "llr": mj.llr,
    "log_posterior": mj.log_posterior,
    "bit_llrs": mj.bit_llrs,
    "decide": mj.decide,
    "estimate_prior": mj.estimate_prior,
    "cramer_rao_bound": lambda link, _: mj.cramer_rao_bound(link, 10),
    "decision_regions": lambda link, _: mj.decision_regions(link),
    "error_probability": lambda link, _: mj.error_probability(link),
    "log_error_probability": lambda link, _: mj.log_error_probability(link, "ml"),
    "bit_error_probability": lambda link, _: mj.bit_error_probability(link, "ml"),
    "log_bit_error_probability": lambda link, _: mj.log_bit_error_probability(link, "ml"),
    "mutual_information": lambda link, _: mj.mutual_information(link),
    "bitwise_information": lambda link, _: mj.bitwise_information(link),
    "expectation": lambda link, _: mj.expectation(lambda _, y: y, link),
    "capacity": lambda link, _: mj.capacity(link),
    "required_sigma": lambda link, _: mj.required_sigma(link, -3.0, "ml"),
    "snr_db": lambda link, _: mj.snr_db(link),
    "sigma_at_snr": mj.sigma_at_snr,
    "optimize_symbols": lambda link, _: mj.optimize_symbols(link).link.symbols,
}


def twice(y):
    return jnp.stack([y, y], -1)


def four(link):
    """A link of four symbols, which take other paths than two."""
    symbols, priors = (jnp.concatenate([x, x / 3], -1) for x in (link.symbols, link.priors))
    return link.replace(symbols=symbols, priors=priors * 0.75)


def shifted(link):
    return link.replace(symbols=link.symbols * 0.875, sigma=link.sigma * 1.5)


def on_torus(link):
    """A complex link of four symbols that is not QAM."""
    link = four(link)
    return link.replace(symbols=off_axis(link.symbols, link.symbols[..., ::-1]))


def off_axis(x, other=None):
    x = jnp.asarray(x, float)
    return jax.lax.complex(x, -x / 2 if other is None else other)


def rebuilt_qam(link):
    """Its values, and not its origin, say that it is QAM."""
    return jax.tree.map(jnp.asarray, mj.qam(4, link.delta, link.sigma, link.priors))


def in_turns(link, y):
    """A channel's gain and an SNR in dB are not lengths."""
    delta, sigma, y = jnp.broadcast_arrays(link.delta, link.sigma, y)
    return sigma / delta, y / delta


def downlink(users, antennas):
    def call(link, y):
        sigma, y = in_turns(link, y)
        H = jax.vmap(lambda y: jnp.eye(users, antennas) + y / 4)(y)
        precoder = mj.thp.design(H, sigma, "best")
        return mj.thp.encode(precoder, H[..., 0], 8 * sigma), precoder.gains

    return call


def filters(link, y):
    sigma, y = in_turns(link, y)
    return mj.thp.design_filters(jnp.stack([y, y + 1], -1), sigma, 3)


def modulo_a_basis(link, y):
    delta, sigma, y = jnp.broadcast_arrays(link.delta, link.sigma, y)
    lattice = mj.lattice.Lattice([[1.0, 0.25], [3.5, 1.5]]).scaled(delta)
    x = mj.lattice.wrap(lattice, jnp.stack([y, 3 * y], -1)) / delta[..., None]
    return x, mj.lattice.logpdf(lattice.scaled(1 / delta).dual(), x, sigma / delta)


def modulo_a_named_lattice(link, y):
    delta, y = jnp.broadcast_arrays(link.delta, y)
    lattice, x = mj.lattice.named("D3").scaled(delta / 4), jnp.stack([y, 3 * y, -y / 3], -1)
    words = mj.lattice.encode(lattice, mj.lattice.decode(lattice, x, 4), 4) / delta[..., None]
    return words, mj.lattice.logpdf(mj.lattice.named("A2"), words[..., :2], link.sigma / delta)


def of_many(function, make):
    """A call with so many samples that it takes tiles, thresholds and shorter series."""

    def call(link, y):
        link, y = make(link), off_axis(y) if make is on_torus else jnp.asarray(y, float)
        return function(link, jnp.broadcast_to(y, (CPU_TERMS // 4 + 1, *y.shape)))[-1]

    return call


OTHER_PATHS = {
    "many bit_llrs": of_many(mj.bit_llrs, four),
    "many posteriors": of_many(mj.log_posterior, four),
    "many decisions": of_many(mj.decide, four),
    "many torus bit_llrs": of_many(mj.bit_llrs, on_torus),
    "many torus decisions": of_many(mj.decide, on_torus),
    "any lattice": modulo_a_basis,
    "named lattice": modulo_a_named_lattice,
    "small downlink": downlink(2, 2),
    "large downlink": downlink(2, 9),
    "filters": filters,
    "estimated error": lambda link, _: mj.error_probability(link, "estimated", 10),
    "mismatched error": lambda link, _: mj.error_probability(link, receiver=shifted(link)),
    "mismatched rate": lambda link, _: mj.bitwise_information(link, receiver=shifted(link)),
    "iterated": lambda link, y: mj.estimate_prior(link, twice(y), "iterated"),
    "em": lambda link, y: mj.estimate_prior(link, jnp.stack([y, -y, y / 8], -1), "em"),
    "estimated decisions": lambda link, y: mj.decide(link, twice(y), "estimated")[..., 0],
    "four error": lambda link, _: mj.log_error_probability(four(link)),
    "four bit_llrs": lambda link, y: mj.bit_llrs(four(link), y),
    "four decide": lambda link, y: mj.decide(four(link), y),
    "torus bit_llrs": lambda link, y: mj.bit_llrs(on_torus(link), off_axis(y)),
    "torus decide": lambda link, y: mj.decide(on_torus(link), off_axis(y)),
    "torus sample": lambda link, _: mj.sample(key(), on_torus(link), 3)[1].imag,
    "torus rate": lambda link, _: mj.bitwise_information(on_torus(link)),
    "torus mean": lambda link, _: mj.expectation(
        lambda _, y: y.imag / link.delta[None], on_torus(link)
    ),
    "qam error": lambda link, _: mj.error_probability(rebuilt_qam(link)),
    "qam posterior": lambda link, y: mj.log_posterior(rebuilt_qam(link), off_axis(y)),
    "power limit": lambda link, _: mj.optimize_symbols(link, max_power=link.sigma**2).link.symbols,
    "unconstrained": lambda link, _: mj.Link.from_unconstrained(link.unconstrained()).priors,
}
"""Options and orders that reach code which `CALLS` does not."""
EVERY_PATH = CALLS | OTHER_PATHS


def slow_but(quick):
    """Every path as a test's parameter."""
    return [n if n in quick else pytest.param(n, marks=pytest.mark.slow) for n in EVERY_PATH]
