"""A link as a PyTorch module."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal, TypeAlias

import torch

import modjax as mj
from modjax._core.numerics import checks
from modjax.torch._calls import recipe_of, require_link
from modjax.torch._jax_helpers import UNCONSTRAINED
from modjax.torch._link import Link, axis_of, made_by, unchecked

Learnt: TypeAlias = Literal[
    "symbols", "priors", "delta", "sigma", "logits", "log_delta", "log_sigma"
]


class LearnableLink(torch.nn.Module):
    """A module that owns a copy of a link's fields. Calling it gives the current link.

    What is learnt is a parameter that may take any real value: `symbols`, `logits`, `log_delta`
    or `log_sigma`. What is not is a buffer that holds the field exactly, under its own name.

    Complex symbols are held as pairs of reals, shape (..., M, 2). A link from `qam` stays QAM
    unless its symbols or priors are learnt, and its buffers are then those of one axis.

    Args:
        link: The first values, from a link of `modjax.torch` or of `modjax`.
        learn: Which of "symbols", "priors", "delta" and "sigma" to learn. The names of their
            parameters serve too.

    >>> module = mt.LearnableLink(mt.binary(5.0, 1.0), learn=("symbols", "sigma"))
    >>> mt.error_probability(module()).backward()
    >>> print(list(module.state_dict()), f"{module.log_sigma.grad:.3f}")
    ['symbols', 'log_sigma', 'priors', 'delta'] 0.454
    """

    _maker = "from_mixed"
    """The helper that makes a link of this module's tensors."""

    def __init__(
        self, link: Link | mj.Link, learn: Learnt | Iterable[Learnt] = ("symbols",)
    ) -> None:
        super().__init__()
        if isinstance(link, mj.Link):
            function, arguments = recipe_of(link)
            link = made_by(function, **arguments)
        require_link("link", link)
        choices = list(dict.fromkeys([*UNCONSTRAINED, *UNCONSTRAINED.values()]))
        names = [learn] if isinstance(learn, str) else learn
        learnt = {checks.choice("learn", name, choices) for name in names}
        with torch.no_grad():
            axis = None if learnt & {"symbols", "priors", "logits"} else axis_of(link)
            if axis is not None:
                link, self._maker = axis, "from_mixed_axis"
            parameters = link.unconstrained()
            fields = {name: getattr(link, name) for name in UNCONSTRAINED}
            if fields["symbols"].is_complex():
                made_by("Link", **fields)  # QAM may have more symbols than any other link.
                # `.double()` would pass over a complex tensor, and `.to` would drop half of it.
                fields["symbols"], self._maker = parameters["symbols"], "from_mixed_pairs"
            self._names = []
            for field, parameter in UNCONSTRAINED.items():
                if learnt & {field, parameter}:
                    self.register_parameter(parameter, torch.nn.Parameter(parameters[parameter]))
                    self._names.append(parameter)
                else:
                    self.register_buffer(field, fields[field])
                    self._names.append(field)

    def forward(self) -> Link:
        return unchecked(self._maker, **{name: getattr(self, name) for name in self._names})

    def extra_repr(self) -> str:
        return f"learn={tuple(name for name, _ in self.named_parameters())}"

    if TYPE_CHECKING:

        def __call__(self) -> Link: ...
