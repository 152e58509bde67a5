"""Hold a problem against the log that its model came from."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..model.checks import Floats
from ..model.evidence import Evidence
from ..model.signature import flat
from .problem import Problem


def _asked(problem: Problem, evidence: Evidence) -> Iterator[tuple[str, Any, Floats]]:
    """Each limit and target: its name, its values, and what it bears on at the log's points."""
    model, x, u = problem.model, evidence.x, evidence.u
    p = np.tile(flat(model.params), (len(x), 1))
    p[:, : evidence.forecast.shape[1]] = evidence.forecast
    for j, name in enumerate(model.input_names):
        yield f"a bound of {name!r}", [problem.u_min[j], problem.u_max[j]], u[:, j]
    for j, name in enumerate(model.state_names):
        if problem.x_min is not None and problem.x_max is not None:
            yield f"a bound of {name!r}", [problem.x_min[j], problem.x_max[j]], x[:, j]
        if problem.Q[j, j]:
            yield f"the target of {name!r}", problem.x_ref[..., j], x[:, j]
    for constraint in problem.constraints:
        lower, upper = constraint._rows("lower"), constraint._rows("upper")
        for i, values in enumerate(constraint._traced.rows(x, u, p).T):
            yield f"a limit of {constraint._label}", [lower[i], upper[i]], values
    if problem.outputs and problem.output_ref is not None and problem.output_weight is not None:
        for i, values in enumerate(problem.outputs.rows(x, u, p).T):
            if problem.output_weight[i, i]:
                yield f"the target of output {i}", problem.output_ref[..., i], values
    for name, rows in problem.forecast.items():
        for values, at in zip(np.atleast_2d(rows.T), model._signature.indices([name]), strict=True):
            if at < evidence.forecast.shape[1]:
                yield f"the forecast of {name!r}", values, p[:, at]


def check_evidence(problem: Problem) -> None:
    """Far outside is further than the log's range is wide."""
    if (evidence := problem.model._evidence) is None:
        return
    evidence.refuse_if_in_doubt()
    faults = []
    for name, asked, logged in _asked(problem, evidence):
        asked, low, high = np.ravel(asked), logged.min(), logged.max()
        beyond = np.where(np.isfinite(asked), np.maximum(low - asked, asked - high), 0)
        if beyond.max() > (high - low) + 1e-9 * abs(high):
            faults.append(f"{name} is {asked[beyond.argmax()]:.4g}, and the log had {low:.4g} to {high:.4g}")
    if faults:
        warnings.warn(
            f"the problem lies far outside the range of the model's data: {'; '.join(faults)}. The plant may "
            "behave otherwise there. Identify it from a log that reaches so far",
            stacklevel=3,
        )
