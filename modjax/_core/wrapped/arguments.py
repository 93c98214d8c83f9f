"""The checks of any function that has a modulus."""

from collections.abc import Collection

from modjax._core.numerics import arrays, checks
from modjax._core.numerics.labelled_axes import axes_of, common_axes
from modjax._core.numerics.types import AnyArray, ArrayLike
from modjax._core.wrapped.integers import as_points


def checked_arguments(
    may_be_complex: Collection[str] = (), /, *, periodic: bool = True, **given: ArrayLike
) -> list[AnyArray]:
    """Floats of one precision that broadcast together: `delta`, perhaps `sigma`, and positions.

    Only the positions of a `periodic` function may be moved by whole turns.
    """
    common_axes(**{name: axes_of(value) for name, value in given.items()})
    read, dtype = checks.as_numbers(may_be_complex, **given)
    exact = dict(zip(given, read, strict=True))
    checks.common_shape(**{name: array.shape for name, array in exact.items()})
    floats = {name: arrays.cast(exact[name], dtype) for name in given if name in ("delta", "sigma")}
    for name, length in floats.items():
        checks.require_positive(name, length)
    for name in (name for name in given if name not in floats):
        position = exact[name] if periodic else arrays.cast(exact[name], dtype)
        floats[name] = as_points(name, position, exact["delta"], dtype)
    return [floats[name] for name in given]
