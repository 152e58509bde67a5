"""The filter's options, which a controller and a replay share."""

from dataclasses import dataclass
from typing import Any

from ..model import checks
from .objective import Objective
from .problem import Problem

DEFAULT_GATE = 10.0  # standard deviations
DEFAULT_MEMORY = 200  # samples
LONGEST_WINDOW = 2000


@dataclass(frozen=True)
class Filtering:
    name: str
    adapts: bool
    window: int
    outlier_gate: float
    adapt_memory: float

    @property
    def compiled(self) -> dict[str, Any]:
        """What the code depends on, by the names of `Description`."""
        kind = {"second_order": self.name == "second-order", "moving_horizon": self.name == "moving-horizon"}
        return kind | {"filters": self.name != "none", "adapts": self.adapts, "window": self.window}

    @property
    def fields(self) -> dict[str, float]:
        return {"outlier_gate": self.outlier_gate} | (
            {"adapt_memory": self.adapt_memory} if self.adapts else {}
        )


def chosen_filter(problem: Problem, objective: Objective, name: str | None) -> str:
    """The EKF takes V at its estimate for the truth, and is lost where that makes a bad sensor look good."""
    if name is None:
        learnt = problem.model._signature.indices(problem.estimate)
        uncertain_noise = callable(problem.V) and problem.V.depends_on_state(learnt)
        return "second-order" if objective == "dual" or uncertain_noise else "ekf"
    if not isinstance(name, str) or name not in ("ekf", "second-order", "moving-horizon", "none"):
        raise ValueError(f'filter must be "ekf", "second-order", "moving-horizon" or "none", got {name!r}')
    return name


def checked_filtering(
    problem: Problem,
    objective: Objective,
    filter: str | None = None,
    outlier_gate: float | None = None,
    adapt: bool | None = None,
    adapt_memory: float = DEFAULT_MEMORY,
    window: int = 0,
) -> Filtering:
    name, window = (
        chosen_filter(problem, objective, filter),
        checks.whole_number("window", window, 0, LONGEST_WINDOW),
    )
    adapts = objective == "dual" if adapt is None else checks.truth_value("adapt", adapt)
    memory = checks.real_number("adapt_memory", adapt_memory, positive=True)
    if not 10 <= memory <= 1e6:
        raise ValueError(f"adapt_memory must be between 10 and a million samples, got {adapt_memory!r}")
    if memory != DEFAULT_MEMORY and not adapts:
        raise ValueError('adapt_memory needs adapt=True, which is the default only under "dual"')
    needing = {
        'any objective but "nominal"': objective != "nominal",
        "the problem's estimate": problem.estimate,
        "adapt": adapts,
        "window": window,
        "outlier_gate": outlier_gate is not None,
    }
    for what in [what for what, needs in needing.items() if needs and name == "none"]:
        raise ValueError(f'filter="none" cannot go with {what}: that needs a filter')
    gate = DEFAULT_GATE if outlier_gate is None else outlier_gate
    gate = checks.real_number("outlier_gate", gate, positive=True, infinite=True)
    return Filtering(name, adapts, window or problem.horizon * (name == "moving-horizon"), gate, memory)


def require_filter(name: str | None, caller: str) -> None:
    if name == "none":
        raise ValueError(f'{caller} needs a filter. With filter="none" there is only feedback_state(x)')
