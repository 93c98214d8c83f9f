"""modjax on PyTorch tensors, with autograd. It needs the extra `torch`.

Each function here calls the function of the same name in `modjax`, and takes the same arguments.
Results are float64 if any tensor is, and otherwise float32. Where a JAX key is wanted, an integer
seed or a `torch.Generator` also serves.

**Sionna's LLR sign is the opposite of modjax's.** `llr` and `bit_llrs` are ln P(0)/P(1), and
Sionna's decoders take ln P(1)/P(0), so pass them `-bit_llrs(link, y)`.

>>> import torch
>>> import modjax.torch as mt
>>> sigma = torch.tensor(1.0, requires_grad=True)
>>> mt.error_probability(mt.binary(delta=5.0, sigma=sigma)).backward()
>>> print(f"{sigma.grad:.3f}")
0.454
"""

import functools
import numbers
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'modjax.torch needs PyTorch; in a clone, run pip install ".[torch]"', name="torch"
    ) from error

import modjax as mj
from modjax._core.numerics import checks
from modjax.torch import _bridge

__all__ = [
    "Link",
    "binary",
    "bit_error_probability",
    "bit_llrs",
    "capacity",
    "cramer_rao_bound",
    "decide",
    "decision_regions",
    "error_probability",
    "estimate_prior",
    "llr",
    "log_bit_error_probability",
    "log_error_probability",
    "log_posterior",
    "modulate",
    "mutual_information",
    "optimize_symbols",
    "pam",
    "precode",
    "required_sigma",
    "sample",
    "sigma_at_snr",
    "simulate",
    "snr_db",
    "transmit",
    "wrap",
    "wrapped_normal",
]


class Link:
    """`modjax.Link` for tensors.

    It keeps the tensors that it was made from and reads them at each use, so a link made once
    follows its parameters through training.
    """

    _recipe: jax.tree_util.Partial

    def __init__(self, symbols: Any, priors: Any, delta: Any, sigma: Any) -> None:
        self._recipe = _checked_recipe(mj.Link, symbols, priors, delta, sigma)

    def _field(self, name: str) -> torch.Tensor:
        return _bridge.call(lambda recipe: jnp.copy(getattr(recipe(), name)), self._recipe)

    symbols = property(lambda self: self._field("symbols"), doc="Shape (..., M).")
    priors = property(lambda self: self._field("priors"), doc="Shape (..., M).")
    delta = property(lambda self: self._field("delta"), doc="The modulus Δ.")
    sigma = property(lambda self: self._field("sigma"), doc="The standard deviation of the noise.")
    shape = property(lambda self: tuple(self.delta.shape), doc="The batch shape.")
    order = property(lambda self: self.symbols.shape[-1], doc="The number of symbols, M.")

    def replace(self, **fields: Any) -> "Link":
        """Return a link with some fields changed."""
        return _link(lambda recipe, changes: recipe().replace(**changes), self._recipe, fields)


def _checked_recipe(
    make: Callable[..., mj.Link], *args: Any, **kwargs: Any
) -> jax.tree_util.Partial:
    recipe = jax.tree_util.Partial(make, *args, **kwargs)
    _bridge.call(lambda unchecked: unchecked().delta, recipe)
    return recipe


def _link(make: Callable[..., mj.Link], *args: Any, **kwargs: Any) -> Link:
    link = Link.__new__(Link)
    link._recipe = _checked_recipe(make, *args, **kwargs)
    return link


def _swap(tree: Any, kind: type, convert: Callable[[Any], Any]) -> Any:
    def is_kind(node: Any) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(lambda x: convert(x) if is_kind(x) else x, tree, is_leaf=is_kind)


def _on_tensors(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    def with_links_made(arguments: tuple) -> Any:
        args, kwargs = _swap(arguments, jax.tree_util.Partial, lambda recipe: recipe())
        return function(*args, **kwargs)

    result = _bridge.call(with_links_made, _swap((args, kwargs), Link, lambda link: link._recipe))
    return _swap(result, mj.Link, lambda link: Link(*jax.tree.leaves(link)))


def _with_seed(function: Callable[..., Any], key: Any, *args: Any, **kwargs: Any) -> Any:
    if isinstance(key, torch.Generator):
        key = int(torch.randint(2**62, (), generator=key, device=key.device))
    if isinstance(key, numbers.Real):
        key = checks.seeded_key(key)
    return _on_tensors(functools.partial(function, key), *args, **kwargs)


def _in_numpy(function: Callable[..., Any], link: Link, *args: Any, **kwargs: Any) -> Any:
    fields = _on_tensors(jax.tree.leaves, link)
    with jax.enable_x64(fields[0].dtype == torch.float64):
        return function(mj.Link(*(x.detach().cpu().numpy() for x in fields)), *args, **kwargs)


def _bridged(
    function: Callable[..., Any], how: Callable[..., Any] = _on_tensors
) -> Callable[..., Any]:
    @functools.wraps(function)
    def bridged(*args: Any, **kwargs: Any) -> Any:
        return how(function, *args, **kwargs)

    bridged.__module__ = __name__
    return bridged


binary = _bridged(mj.binary, _link)
pam = _bridged(mj.pam, _link)
sample = _bridged(mj.sample, _with_seed)
transmit = _bridged(mj.transmit, _with_seed)
simulate = _bridged(mj.simulate, _in_numpy)

bit_error_probability = _bridged(mj.bit_error_probability)
bit_llrs = _bridged(mj.bit_llrs)
capacity = _bridged(mj.capacity)
cramer_rao_bound = _bridged(mj.cramer_rao_bound)
decide = _bridged(mj.decide)
decision_regions = _bridged(mj.decision_regions)
error_probability = _bridged(mj.error_probability)
estimate_prior = _bridged(mj.estimate_prior)
llr = _bridged(mj.llr)
log_bit_error_probability = _bridged(mj.log_bit_error_probability)
log_error_probability = _bridged(mj.log_error_probability)
log_posterior = _bridged(mj.log_posterior)
modulate = _bridged(mj.modulate)
mutual_information = _bridged(mj.mutual_information)
optimize_symbols = _bridged(mj.optimize_symbols)
precode = _bridged(mj.precode)
required_sigma = _bridged(mj.required_sigma)
sigma_at_snr = _bridged(mj.sigma_at_snr)
snr_db = _bridged(mj.snr_db)
wrap = _bridged(mj.wrap)
wrapped_normal = types.SimpleNamespace(
    **{name: _bridged(getattr(mj.wrapped_normal, name)) for name in mj.wrapped_normal.__all__}
)
