"""A limit on any function of the state, the input and the parameters."""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..kernels import validity
from ..model import checks
from ..model.checks import Floats
from ..model.signature import Signature
from ..model.stage_function import StageFunction

SETTABLE = ("lower", "upper", "penalty", "linear_penalty", "risk")


class _LeftOut(float):
    """A default that can be told from the same number given."""


DEFAULT_RISK = _LeftOut(0.01)


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """The limits lower ≤ function(x, u, p) ≤ upper, for a problem's `constraints`.

    The function returns one value or several, called rows. Each setting is one number for all rows, or one
    for each. A row that depends on u holds at stages 0 … N − 1, any other at 1 … N, and a `terminal` one at
    N.

    With a penalty the constraint is soft, and a violation v costs ½ `penalty` v² + `linear_penalty` v.
    Otherwise it is hard, and the dual objective keeps a margin so that each limit is violated in the fraction
    `risk` of the samples. See docs/costs-and-constraints.md.
    """

    function: Callable[..., Any]
    lower: Any = None
    upper: Any = None
    _: dataclasses.KW_ONLY
    penalty: Any = None
    linear_penalty: Any = None
    risk: Any = DEFAULT_RISK
    terminal: bool = False
    name: str | None = None

    def __post_init__(self) -> None:
        if self.name is not None and (not isinstance(self.name, str) or not self.name):
            raise TypeError(f"a constraint's name must be a string that is not empty, got {self.name!r}")
        if not callable(self.function):
            raise TypeError(f"{self._label} must be a function of (x, u, p), got {self.function!r}")
        checks.truth_value(f"terminal of {self._label}", self.terminal)
        if self.lower is None and self.upper is None:
            raise ValueError(
                f"{self._label} has neither lower nor upper, so it limits nothing. For x[0] <= 3, return "
                "x[0] and give upper=3. To set the limit later, give upper=math.inf"
            )
        for field, unlimited in {"lower": -math.inf, "upper": math.inf}.items():
            if getattr(self, field) is None:
                object.__setattr__(self, field, unlimited)
        left_out = isinstance(self.risk, _LeftOut)
        if not (self._is_hard or left_out):
            raise ValueError(soft_with_risk(self._label, "risk", "the penalty"))
        for field in SETTABLE:
            if not left_out if field == "risk" else getattr(self, field) is not None:
                infinite = field in ("lower", "upper")
                array = checks.floats(f"{field} of {self._label}", getattr(self, field), infinite=infinite)
                array.flags.writeable = False
                object.__setattr__(self, field, array if array.ndim else float(array))
        self._check(max(1, *(np.size(getattr(self, field)) for field in SETTABLE)))

    @property
    def _label(self) -> str:
        return "a constraint" if self.name is None else f"the constraint {self.name!r}"

    @property
    def _is_hard(self) -> bool:
        return self.penalty is None and self.linear_penalty is None

    def _changed(self, **settings: Any) -> "Constraint":
        """In mid-run. One that a penalty makes soft has no more use for its risk."""
        soft = any(
            settings.get(name, getattr(self, name)) is not None for name in ("penalty", "linear_penalty")
        )
        settings |= {"risk": DEFAULT_RISK} if soft else {}
        return dataclasses.replace(self, **settings)

    def _rows(self, field: str, count: int | None = None) -> Floats:
        """A setting for each row. A penalty that was left out is 0."""
        value, size = getattr(self, field), count or self._traced.n_rows
        array = np.asarray(0.0 if value is None else value)
        return checks.vector(
            f"{field} of {self._label}",
            array.item() if array.size == 1 else array,
            size,
            spread=True,
            infinite=True,
        )

    @property
    def _traced(self) -> StageFunction:
        assert isinstance(self.function, StageFunction), "only a Problem's own constraints are traced"
        return self.function

    def _check(self, count: int) -> None:
        lower, upper, penalty, linear_penalty, risk = (self._rows(field, count) for field in SETTABLE)
        if not all(map(validity.leaves_room, lower, upper)):
            raise ValueError(
                f"lower and upper of {self._label} leave no room: got {self.lower} and {self.upper}"
            )
        if not all(map(validity.is_weight, [*penalty, *linear_penalty])) or (
            not self._is_hard and not (penalty + linear_penalty).all()
        ):
            raise ValueError(
                f"penalty and linear_penalty of {self._label} must not be negative, nor both 0: got "
                f"{self.penalty} and {self.linear_penalty}. Leave both out for a hard limit"
            )
        check_risk(f"risk of {self._label}", risk)


def soft_with_risk(limit: str, risk: str, penalty: str) -> str:
    return (
        f"{limit} cannot have both {risk} and {penalty}. Leave out {penalty} to keep that risk, or {risk} to "
        "keep the margin that pays at that price"
    )


def check_risk(name: str, risk: Floats) -> Floats:
    if not all(map(validity.is_risk, risk)):
        raise ValueError(f"{name} must be above 0 and at most 0.5, which is no margin. Got {risk}")
    return risk


def traced_constraints(constraints: Any, signature: Signature) -> tuple[Constraint, ...]:
    """Each with a name, and with its function traced."""
    given = (
        [constraints] if isinstance(constraints, Constraint) else () if constraints is None else constraints
    )
    given = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(constraint, Constraint) for constraint in given):
        raise TypeError(f"constraints must be a list of Constraint objects, got {constraints!r}")
    names = [constraint.name or f"constraints[{i}]" for i, constraint in enumerate(given)]
    for name, times in Counter(names).items():
        if times > 1:
            raise ValueError(f"constraints need different names: {name!r} comes {times} times")
    traced, rows = [], 0
    for name, constraint in zip(names, given, strict=True):
        label = f"the constraint {name!r}"
        function = StageFunction.of(label, constraint.function, signature)
        if function is not constraint.function or constraint.name is None:
            constraint = dataclasses.replace(constraint, function=function, name=name)
            if constraint.terminal and any(function.rows_with_input()):
                raise ValueError(f"{label} is terminal, so it cannot depend on u: stage N has no input")
        constraint._check(function.n_rows)
        rows = checks.whole_number(
            "the number of rows of constraints", rows + function.n_rows, 1, checks.MAX_CONSTRAINT_ROWS
        )
        traced.append(constraint)
    return tuple(traced)
