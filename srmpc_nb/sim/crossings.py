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
    x = run.x if run.x_inferred is None else run.x_inferred
    rows = {f"bounds of {name}": (x[:, i], run.x_limits[..., i]) for i, name in enumerate(run.state_names)}
    lower, upper = (
        columns({n: both[:, side] for n, both in run.constraint_limits.items()}) for side in (0, 1)
    )
    rows |= {
        name: (values, np.c_[lower[name], upper[name]]) for name, values in columns(run.constraints).items()
    }
    return {
        name: np.sum(np.array(excesses(values, limits)) > 0, axis=1)
        for name, (values, limits) in rows.items()
        if np.isfinite(limits).any()
    }


def limit_shares(problem: Problem, counts: dict[str, Floats], samples: int) -> dict[str, LimitShare]:
    names = (f"bounds of {name}" for name in problem.model.state_names)
    risks = dict(zip(names, problem.x_risk.tolist(), strict=True)) if problem.x_penalty is None else {}
    for constraint in problem.constraints:
        if constraint._is_hard:
            rows = columns({str(constraint.name): constraint._rows("risk").squeeze()[None]})
            risks |= {name: float(risk[0]) for name, risk in rows.items()}
    return {name: LimitShare(float(sides.max() / samples), risks.get(name)) for name, sides in counts.items()}
