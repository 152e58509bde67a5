"""How often the true plant was beyond each limit."""

from typing import NamedTuple

import numpy as np

from ..model.checks import Floats
from ..problem.problem import Problem
from .samples import Samples, columns, excesses


class LimitShare(NamedTuple):
    """Of all samples, those beyond the side that was crossed most. A soft limit states no risk."""

    share: float
    risk: float | None


def crossings(run: Samples) -> dict[str, Floats]:
    """For each row of each limit, the samples above it and below it."""
    states = zip(run.state_names, run.x.T, run.x_min, run.x_max, strict=True)
    rows = {f"bounds of {name}": (x, low, high) for name, x, low, high in states}
    lower, upper = (
        columns({name: limits[None] for name, limits in side.items()})
        for side in (run.constraint_lower, run.constraint_upper)
    )
    rows |= {name: (values, lower[name], upper[name]) for name, values in columns(run.constraints).items()}
    return {
        name: np.sum(np.array(excesses(values, low, high)) > 0, axis=1)
        for name, (values, low, high) in rows.items()
        if np.isfinite([low, high]).any()
    }


def limit_shares(problem: Problem, counts: dict[str, Floats], samples: int) -> dict[str, LimitShare]:
    names = (f"bounds of {name}" for name in problem.model.state_names)
    risks = dict(zip(names, problem.x_risk.tolist(), strict=True)) if problem.x_penalty is None else {}
    for constraint in problem.constraints:
        if constraint.penalty is None and constraint.linear_penalty is None:
            rows = columns({str(constraint.name): constraint._rows("risk").squeeze()[None]})
            risks |= {name: float(risk[0]) for name, risk in rows.items()}
    return {name: LimitShare(float(sides.max() / samples), risks.get(name)) for name, sides in counts.items()}
