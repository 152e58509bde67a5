"""Changes to a running controller. Each is checked as a whole, and acts from the next `prepare`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..compiler.record import Record
from ..model import checks
from ..problem.problem import Problem
from . import loading

_NEEDS = {
    **dict.fromkeys(("R_du", "du_max"), "R_du or du_max"),
    **dict.fromkeys(("x_min", "x_max"), "x_min, x_max or x_penalty"),
    **dict.fromkeys(("output_ref", "output_weight"), "outputs"),
    "x_penalty": "x_penalty",
}


class Setters:
    """A part of `Controller`. `None` keeps a value."""

    _ws: Record
    _problem: Problem

    def set_reference(
        self,
        *,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        output_ref: ArrayLike | None = None,
    ) -> None:
        """Any number of rows. Row 0 belongs to the next sample prepared, and the last is held."""
        self._change(x_ref=x_ref, u_ref=u_ref, output_ref=output_ref)

    def set_forecast(self, forecast: Mapping[str, ArrayLike] | None = None, /, **rows: ArrayLike) -> None:
        """By name, with rows as in `set_reference`. The other forecasts go on."""
        if not isinstance(forecast, Mapping | None):
            raise TypeError(f"forecast must map names of parameters to their rows, got {forecast!r}")
        changes = {**(forecast or {}), **rows}
        for name in changes.keys() - self._problem.forecast.keys():
            raise ValueError(
                f"{name!r} is not in the Problem's forecast, which has {list(self._problem.forecast)}, and a "
                "setter cannot turn one on"
            )
        self._problem = self._problem.replace(forecast={**self._problem.forecast, **changes})
        self._post([f"forecast.{name}" for name in changes])

    def set_constraint(
        self,
        name: str,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        risk: ArrayLike | None = None,
        penalty: ArrayLike | None = None,
        linear_penalty: ArrayLike | None = None,
    ) -> None:
        """±inf lifts a limit, and a penalty makes a hard constraint soft."""
        constraints = {constraint.name: constraint for constraint in self._problem.constraints}
        if not isinstance(name, str) or name not in constraints:
            raise ValueError(
                f"the Problem has no constraint {name!r}; its constraints are {list(constraints)}"
            )
        given = {
            "lower": lower,
            "upper": upper,
            "risk": risk,
            "penalty": penalty,
            "linear_penalty": linear_penalty,
        }
        changes: dict[str, Any] = {field: value for field, value in given.items() if value is not None}
        constraints[name] = dataclasses.replace(constraints[name], **changes)
        self._change(constraints=list(constraints.values()))

    def set_plan(self, u: ArrayLike) -> None:
        """Inputs of shape (N, nu) for the next step to start from. Row 0 is for the input that it returns."""
        horizon = self._problem.horizon
        self._ws.new_plan[:horizon] = checks.rows("u", u, horizon, self._problem.model.nu)
        self._ws.run("post_plan")

    def set_bounds(
        self,
        *,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        du_max: ArrayLike | None = None,
        x_min: ArrayLike | None = None,
        x_max: ArrayLike | None = None,
    ) -> None:
        """±inf lifts a bound. New input bounds hold for the very next input, even a prepared one."""
        self._change(u_min=u_min, u_max=u_max, du_max=du_max, x_min=x_min, x_max=x_max)

    def set_weights(
        self,
        *,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        P_N: ArrayLike | str | None = None,
        R_du: ArrayLike | None = None,
        x_penalty: ArrayLike | None = None,
        barrier: float | None = None,
        output_weight: ArrayLike | None = None,
    ) -> None:
        """A `P_N` that was left out, or is "lqr", follows the other weights."""
        self._change(
            Q=Q, R=R, P_N=P_N, R_du=R_du, x_penalty=x_penalty, barrier=barrier, output_weight=output_weight
        )

    def set_noise(self, *, W: ArrayLike | None = None, V: ArrayLike | None = None) -> None:
        """Each only where the problem has it as numbers. A function can change through `params`."""
        for name, value in {"W": W, "V": V}.items():
            if value is not None and (callable(value) or callable(getattr(self._problem, name))):
                raise ValueError(
                    f"a setter cannot change {name} to or from a function: use set_params for one"
                )
        self._change(W=W, V=V)

    def set_params(self, params: Mapping[str, ArrayLike] | None = None, **values: ArrayLike) -> None:
        """By name. Setting a learnt parameter moves its estimate, and keeps its variance."""
        problem = self._problem
        model, names = problem.model.with_params(params, **values), {*values, *(params or ())}
        for name in names & problem.forecast.keys():
            raise ValueError(f"{name!r} follows its forecast: use set_forecast, where one row is a constant")
        self._change(model=model)
        self._ws.new_theta[:] |= np.array(
            [name in names for name in problem.estimate for _ in model._signature.indices([name])], bool
        )

    def _change(self, **changes: Any) -> None:
        changes = {name: value for name, value in changes.items() if value is not None}
        for name in changes:
            if getattr(self._problem, name) is None:
                raise ValueError(f"{name} cannot be turned on by a setter: give the Problem {_NEEDS[name]}")
        self._problem = self._problem.replace(**changes)
        self._post(changes)

    def _post(self, changed: Any) -> None:
        loading.post_settings(self._ws, self._problem)
        loading.post_tables(self._ws, self._problem, changed)
