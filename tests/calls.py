"""Every public function on arrays, as a function of a link and of samples y."""

import jax
import jax.numpy as jnp

import modjax as mj


def key():
    return jax.random.key(0)


CALLS = {
    "wrap": lambda link, y: mj.wrap(y, link.delta),
    "logpdf": lambda link, y: mj.wrapped_normal.logpdf(y, link.delta, link.sigma),
    "pdf": lambda link, y: mj.wrapped_normal.pdf(y, link.delta, link.sigma),
    "cdf": lambda link, y: mj.wrapped_normal.cdf(y, link.delta, link.sigma),
    "precode": lambda link, y: mj.precode(y, [1.0, 0.5], link.delta),
    "binary": lambda link, y: mj.llr(mj.binary(link.delta, link.sigma, h0=y), 0.5),
    "pam": lambda link, y: mj.log_posterior(mj.pam(4, link.delta, link.sigma), y),
    "modulate": lambda link, y: mj.modulate(link, jnp.ones(jnp.shape(jnp.asarray(y)), int)),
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
    "capacity": lambda link, _: mj.capacity(link),
    "required_sigma": lambda link, _: mj.required_sigma(link, -3.0, "ml"),
    "snr_db": lambda link, _: mj.snr_db(link),
    "sigma_at_snr": mj.sigma_at_snr,
    "optimize_symbols": lambda link, _: mj.optimize_symbols(link).link.symbols,
}
