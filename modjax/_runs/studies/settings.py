"""What a simulation is asked to do."""

import dataclasses
import numbers

from modjax._core.analysis.two_step_error import MAX_BLOCK
from modjax._core.numerics import checks
from modjax._core.numerics.types import ESTIMATORS, METHODS, RULES, HostArray

MAX_POINTS = 10**7
MAX_SAMPLES = 10**15
"""Counts up to here are exact in float64."""
MAX_WEIGHTED_SAMPLES = 10**12
MAX_SAMPLES_TIMES_BLOCK = 9 * 10**18
"""With `MAX_WEIGHTED_SAMPLES`, this keeps every sum within int64."""


@dataclasses.dataclass(frozen=True)
class Settings:
    rules: tuple[str, ...]
    samples: int
    seed: int
    block: int
    estimator: str
    method: str
    min_errors: int | None
    rel_width: float | None

    @classmethod
    def checked(
        cls,
        *,
        rules: tuple[str, ...],
        samples: HostArray,
        seed: HostArray,
        block: HostArray,
        estimator: str,
        method: str,
        min_errors: HostArray,
        rel_width: HostArray,
    ) -> "Settings":
        settings = cls(
            tuple(checks.choice("rule", rule, RULES) for rule in rules),
            checks.whole_number("samples", samples, 0, MAX_SAMPLES),
            checks.seed(seed),
            checks.whole_number("block", block, 1, MAX_BLOCK),
            checks.choice("estimator", estimator, ESTIMATORS),
            checks.choice("method", method, METHODS),
            None
            if min_errors is None
            else checks.whole_number("min_errors", min_errors, 1, MAX_SAMPLES),
            None if rel_width is None else _positive("rel_width", rel_width),
        )
        settings._check_combination()
        return settings

    @property
    def stops_early(self) -> bool:
        return self.min_errors is not None or self.rel_width is not None

    def check_order(self, order: int) -> None:
        if order > 2 and "estimated" in self.rules and self.estimator != "em":
            raise ValueError(
                f'rule "estimated" with estimator "{self.estimator}" needs a binary link, '
                f'got {order} symbols; use estimator "em"'
            )

    def _check_combination(self) -> None:
        if not self.rules or len(set(self.rules)) < len(self.rules):
            raise ValueError(f"rule must name one or more rules, each once, got {list(self.rules)}")
        if self.stops_early and self.samples == 0:
            raise ValueError(
                "min_errors and rel_width need samples, as the most that a point may take"
            )
        if self.method != "plain" and self.samples > MAX_WEIGHTED_SAMPLES:
            raise ValueError(
                f'samples must be at most {MAX_WEIGHTED_SAMPLES:.0e} with method "{self.method}", '
                f"got {self.samples:.3g}"
            )
        if "estimated" not in self.rules:
            return
        if self.method == "importance":
            raise ValueError(
                'method "importance" does not support rule "estimated", whose estimate the shifted '
                'noise would spoil; use method "auto" or "plain"'
            )
        if self.samples * self.block > MAX_SAMPLES_TIMES_BLOCK:
            raise ValueError(
                f"samples times block must be at most {MAX_SAMPLES_TIMES_BLOCK:.0e}, "
                f"got {self.samples * self.block:.3g}"
            )


def _positive(name: str, value: HostArray) -> float:
    if getattr(value, "shape", None) == () and not checks.is_key(value):
        value = value.item()
    if not (isinstance(value, numbers.Real) and 0 < float(value) < float("inf")):
        raise ValueError(f"{name} must be a positive number, got {value!r}")
    return float(value)
