"""A link as a PyTorch module."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal, TypeAlias

import torch

import modjax as mj
from modjax._core.numerics import checks
from modjax.torch._calls import require_link
from modjax.torch._jax_helpers import UNCONSTRAINED
from modjax.torch._link import Link, unchecked

Learnt: TypeAlias = Literal[
    "symbols", "priors", "delta", "sigma", "logits", "log_delta", "log_sigma"
]


class LearnableLink(torch.nn.Module):
    """A module that owns a copy of a link's fields. Calling it gives the current link.

    What is learnt is a parameter that may take any real value: `symbols`, `logits`, `log_delta`
    or `log_sigma`. What is not is a buffer that holds the field exactly, under its own name.

    Args:
        link: The first values, from a link of `modjax.torch` or of `modjax`.
        learn: Which of "symbols", "priors", "delta" and "sigma" to learn. The names of their
            parameters serve too.

    >>> module = mt.LearnableLink(mt.binary(5.0, 1.0), learn=("symbols", "sigma"))
    >>> mt.error_probability(module()).backward()
    >>> print(list(module.state_dict()), f"{module.log_sigma.grad:.3f}")
    ['symbols', 'log_sigma', 'priors', 'delta'] 0.454
    """

    def __init__(
        self, link: Link | mj.Link, learn: Learnt | Iterable[Learnt] = ("symbols",)
    ) -> None:
        super().__init__()
        if isinstance(link, mj.Link):
            link = Link(link.symbols, link.priors, link.delta, link.sigma)
        require_link("link", link)
        choices = list(dict.fromkeys([*UNCONSTRAINED, *UNCONSTRAINED.values()]))
        names = [learn] if isinstance(learn, str) else learn
        learnt = {checks.choice("learn", name, choices) for name in names}
        with torch.no_grad():
            parameters = link.unconstrained()
            self._names = []
            for field, parameter in UNCONSTRAINED.items():
                if learnt & {field, parameter}:
                    self.register_parameter(parameter, torch.nn.Parameter(parameters[parameter]))
                    self._names.append(parameter)
                else:
                    self.register_buffer(field, getattr(link, field))
                    self._names.append(field)

    def forward(self) -> Link:
        return unchecked("from_mixed", **{name: getattr(self, name) for name in self._names})

    def extra_repr(self) -> str:
        return f"learn={tuple(name for name, _ in self.named_parameters())}"

    if TYPE_CHECKING:

        def __call__(self) -> Link: ...
