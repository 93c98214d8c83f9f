"""`modjax.wrapped_normal` on tensors."""

from torch import Tensor

from modjax import wrapped_normal
from modjax._core.numerics.types import ArrayLike
from modjax.torch._calls import call
from modjax.torch._types import Key, Shape, documented_as

__all__ = ["cdf", "fisher_information", "log_arc_probability", "logpdf", "pdf", "sample", "score"]


@documented_as(wrapped_normal.logpdf)
def logpdf(x: ArrayLike, delta: ArrayLike, sigma: ArrayLike) -> Tensor:
    return call("wrapped_normal.logpdf", x=x, delta=delta, sigma=sigma)


@documented_as(wrapped_normal.pdf)
def pdf(x: ArrayLike, delta: ArrayLike, sigma: ArrayLike) -> Tensor:
    return call("wrapped_normal.pdf", x=x, delta=delta, sigma=sigma)


@documented_as(wrapped_normal.cdf)
def cdf(x: ArrayLike, delta: ArrayLike, sigma: ArrayLike) -> Tensor:
    return call("wrapped_normal.cdf", x=x, delta=delta, sigma=sigma)


@documented_as(wrapped_normal.score)
def score(x: ArrayLike, delta: ArrayLike, sigma: ArrayLike) -> Tensor:
    return call("wrapped_normal.score", x=x, delta=delta, sigma=sigma)


@documented_as(wrapped_normal.fisher_information)
def fisher_information(delta: ArrayLike, sigma: ArrayLike) -> Tensor:
    return call("wrapped_normal.fisher_information", delta=delta, sigma=sigma)


@documented_as(wrapped_normal.log_arc_probability)
def log_arc_probability(
    start: ArrayLike, end: ArrayLike, delta: ArrayLike, sigma: ArrayLike
) -> Tensor:
    return call(
        "wrapped_normal.log_arc_probability", start=start, end=end, delta=delta, sigma=sigma
    )


@documented_as(wrapped_normal.sample)
def sample(key: Key, shape: Shape, delta: ArrayLike, sigma: ArrayLike) -> Tensor:
    return call("wrapped_normal.sample", key=key, shape=shape, delta=delta, sigma=sigma)
