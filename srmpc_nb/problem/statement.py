"""A problem's attributes once they are checked, and what follows from them at once."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..model import Model
from ..model.checks import Floats
from ..model.signature import flat
from ..model.stage_function import StageFunction
from .constraint import Constraint
from .estimate import Estimate


class Statement:
    model: Model
    horizon: int
    stage_samples: tuple[int, ...]
    discrete: Mapping[str, Any]  # a Discrete under the name of each such input, in their order
    Q: Floats
    R: Floats
    P_N: Floats
    W: Any  # a matrix, or a NoiseFunction
    V: Any
    C: Floats | None  # None where the model has a sensor function
    x_ref: Floats
    u_ref: Floats
    u_min: Floats
    u_max: Floats
    barrier: float
    R_du: Floats | None  # both None in a problem with no rate terms
    du_max: Floats | None
    x_min: Floats | None  # both None in a problem with no state bounds
    x_max: Floats | None
    x_penalty: Floats | None  # None also where they are hard
    x_risk: Floats
    x_range: Floats | None  # a row of lower ends, and one of upper
    cost: StageFunction | None
    terminal_cost: StageFunction | None
    outputs: StageFunction | None
    output_weight: Floats | None
    output_ref: Floats | None
    constraints: tuple[Constraint, ...]
    forecast: Mapping[str, Floats]
    estimate: Mapping[str, Estimate]
    measure_every: tuple[int, ...]
    input_delay: Any  # an integer, or a tuple where the inputs differ
    angles: tuple[int, ...]
    angle_states: tuple[int, ...]
    quaternion_states: tuple[tuple[int, ...], ...]
    _delays: tuple[int, ...]
    _terminal_centre: Floats
    _given: dict[str, Any]

    @property
    def _has_traced_costs(self) -> bool:
        return bool(self.cost or self.terminal_cost or self.outputs)

    @property
    def _is_priced(self) -> bool:
        return bool(self.cost or self.discrete) or any(np.any(c.linear_penalty) for c in self.constraints)

    @property
    def _span(self) -> int:
        """The horizon in samples."""
        return sum(self.stage_samples)

    @property
    def _has_long_stages(self) -> bool:
        return self._span > self.horizon

    @property
    def _ny(self) -> int:
        return len(self.measure_every)

    @property
    def _is_error(self) -> Any:
        """For each entry of θ, whether it is a forecast's error, or else a learnt parameter."""
        indices = self.model._signature.indices
        return np.isin(indices(self.estimate), indices(self.forecast))

    def _theta_of(self, p: Floats) -> Floats:
        """The θ with which the functions see this p, if the forecasts are p's own."""
        return np.where(self._is_error, 0, p[..., list(self.model._signature.indices(self.estimate))])

    def _estimated_params(self, theta: Floats, forecast: Floats) -> dict[str, Any]:
        """By name, with each error added to its forecast. Both arrays may have a row for each sample."""
        split = self.model._signature.split
        foretold = split(self.forecast, forecast)
        return {name: value + foretold.get(name, 0) for name, value in split(self.estimate, theta).items()}

    def _reference_at(self, sample: int) -> tuple[Floats, Floats, Floats]:
        """x_ref, u_ref and p at a sample of the first plan, which has no input at its last."""
        x_ref, u_ref = np.atleast_2d(self.x_ref, self.u_ref)
        forecast = {name: rows[min(sample, len(rows) - 1)] for name, rows in self.forecast.items()}
        x, u = x_ref[min(sample, len(x_ref) - 1)], u_ref[min(sample, self._span - 1, len(u_ref) - 1)]
        return x, u, flat(self.model.params | forecast)

    @property
    def _is_lqr(self) -> bool:
        return isinstance(self._given["P_N"], str)

    @property
    def _is_open_ended(self) -> bool:
        """Whether it tracks a reference, and says nothing of the horizon's end."""
        ends = (
            self._given["P_N"] is not None or self.terminal_cost or any(c.terminal for c in self.constraints)
        )
        return not ends and bool(self._given["Q"] is not None or self.outputs)
