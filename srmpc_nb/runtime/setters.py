"""Changes to a running controller. Each is checked as a whole, and acts from the next `prepare`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..kernels.codes import OTHERS_CHANGED
from ..layout.record import Record
from ..model import checks
from ..model.checks import Floats
from ..problem import lowering
from ..problem.constraint import SETTABLE
from ..problem.problem import Problem
from . import loading
from .staging import Staging

_ARGUMENTS = {
    "set_bounds": lowering.BOUNDS,
    "set_weights": ("Q", "R", "P_N", "R_du", "x_penalty", "barrier", "output_weight"),
    "set_noise": ("W", "V"),
    "set_x_risk": ("x_risk",),
}
_NEEDS = {
    **dict.fromkeys(("R_du", "du_max"), "R_du or du_max"),
    **dict.fromkeys(("x_min", "x_max"), "x_min, x_max or x_penalty"),
    **dict.fromkeys(("output_ref", "output_weight"), "outputs"),
    "x_penalty": "x_penalty",
}


class Setters:
    """A part of `Controller`. `None` keeps a value."""

    _ws: Record
    _first_problem: Problem
    _staging: Staging
    _checked: Problem  # without what `_staging` holds
    _terminal_is_due = False  # whether that has the last terminal cost in place of its own
    _quick = True  # not while "lqr" was turned on by a setter, which the kernels then cannot follow

    @property
    def _problem(self) -> Problem:
        if self._staging.changed or self._terminal_is_due:
            changes = self._staging.collect(self._checked)
            self._adopt(self._checked._in_mid_run(changes, self._last_terminal(), solving=True))
        return self._checked

    def _adopt(self, problem: Problem) -> None:
        self._staging.collect(problem)
        self._checked, self._terminal_is_due = problem, False
        self._quick = self._ws.layout.follows_lqr or not problem._is_lqr

    def _last_terminal(self) -> tuple[Floats, Floats]:
        return self._ws.new_P_N, self._ws.new_terminal_centre

    def set_reference(
        self,
        *,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        output_ref: ArrayLike | None = None,
    ) -> None:
        """Change references, to one row for a constant or to a row for each future sample.

        Row 0 belongs to the sample of the next `prepare`, and the last row is held. None keeps a reference.
        """
        tracks = self._staging.tracks
        if (
            self._quick
            and (x_ref is None or tracks["x_ref"].stage(x_ref))
            and (u_ref is None or tracks["u_ref"].stage(u_ref))
            and (output_ref is None or ("output_ref" in tracks and tracks["output_ref"].stage(output_ref)))
        ):
            if x_ref is not None:
                tracks["x_ref"].commit()
            if u_ref is not None:
                tracks["u_ref"].commit()
            if output_ref is not None:
                tracks["output_ref"].commit()
            self._staging.changed = True
        else:
            self._change(x_ref=x_ref, u_ref=u_ref, output_ref=output_ref)

    def set_forecast(self, forecast: Mapping[str, ArrayLike] | None = None, /, **rows: ArrayLike) -> None:
        """Replace the named forecasts, with rows as in `set_reference`. The others are not changed."""
        if forecast is not None:
            rows = _joined("forecast", forecast, rows)
        staging = self._staging
        count = staging.take(rows, staging.forecasts) if self._quick else 0
        if not rows:
            staging.commit(staging.forecasts, count)
            return
        staging.give_back(rows, count)
        for name in rows.keys() - staging.forecasts.keys():
            raise ValueError(
                f"{name!r} is not in the Problem's forecast, which has {list(staging.forecasts)}, and a "
                "setter cannot turn one on"
            )
        self._replace(
            {"forecast": {**self._gathered().forecast, **rows}}, [f"forecast.{name}" for name in rows]
        )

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
        """Change the named `Constraint`. ±inf removes a limit, and a penalty makes a hard one soft."""
        staging = self._staging
        if not isinstance(name, str) or name not in staging.constraints:
            raise ValueError(
                f"the Problem has no constraint {name!r}; its constraints are {list(staging.constraints)}"
            )
        slots, kernel = staging.constraints[name]
        staged = slots[0].stage(lower) and slots[1].stage(upper) and slots[4].stage(risk)
        staged = staged and slots[2].stage(penalty) and slots[3].stage(linear_penalty)
        if staged and kernel(
            slots[0].pointer, slots[1].pointer, slots[2].pointer, slots[3].pointer, slots[4].pointer
        ):
            staging.note(slots)
            return
        constraints = {constraint.name: constraint for constraint in self._gathered().constraints}
        given = {
            "lower": lower,
            "upper": upper,
            "risk": risk,
            "penalty": penalty,
            "linear_penalty": linear_penalty,
        }
        changes: dict[str, Any] = {field: value for field, value in given.items() if value is not None}
        constraints[name] = (
            constraints[name]._changed(**changes)
            if risk is None
            else dataclasses.replace(constraints[name], **changes)
        )
        self._change(constraints=list(constraints.values()))

    def set_plan(self, u: ArrayLike) -> None:
        """Give the next step an initial guess of shape (N, nu). Row 0 is for the input that it returns."""
        horizon = self._first_problem.horizon
        self._call("set_plan", checks.rows("u", u, horizon, self._first_problem.model.nu))

    def set_bounds(
        self,
        *,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        du_max: ArrayLike | None = None,
        x_min: ArrayLike | None = None,
        x_max: ArrayLike | None = None,
        x_risk: ArrayLike | None = None,
    ) -> None:
        """Change bounds. None keeps a value, and ±inf removes a bound.

        New input bounds apply at once, even between `prepare` and `feedback`. Equal ones pin an input.
        """
        staging, slots = self._staging, self._staging.bounds
        staged = slots[0].stage(u_min) and slots[1].stage(u_max) and slots[2].stage(du_max)
        staged = staged and slots[3].stage(x_min) and slots[4].stage(x_max) and x_risk is None
        if staged and staging.set_bounds(
            slots[0].pointer, slots[1].pointer, slots[2].pointer, slots[3].pointer, slots[4].pointer, 0, 0
        ):
            staging.note(slots)
        elif x_risk is not None and self._first_problem.x_min is None:
            raise ValueError("x_risk has no limit to go with: give the Problem x_min or x_max")
        else:
            self._change(u_min=u_min, u_max=u_max, du_max=du_max, x_min=x_min, x_max=x_max, x_risk=x_risk)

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
        """Change the cost's weights. A `P_N` that was left out, or is "lqr", is updated to match."""
        self._change(
            Q=Q, R=R, P_N=P_N, R_du=R_du, x_penalty=x_penalty, barrier=barrier, output_weight=output_weight
        )

    def set_noise(self, *, W: ArrayLike | None = None, V: ArrayLike | None = None) -> None:
        """Change `W` or `V`. If one is a function, change its parameters with `set_params` instead."""
        for name, value in {"W": W, "V": V}.items():
            if value is not None and (callable(value) or callable(getattr(self._first_problem, name))):
                raise ValueError(
                    f"a setter cannot change {name} to or from a function: use set_params for one"
                )
        self._change(W=W, V=V)

    def set_params(self, params: Mapping[str, ArrayLike] | None = None, **values: ArrayLike) -> None:
        """Change parameters by name. For a learnt one this sets the estimate, and keeps its variance."""
        if params is not None:
            values = _joined("params", params, values)
        staging = self._staging
        count = staging.take(values, staging.params) if self._quick else 0
        if not values:
            staging.commit(staging.params, count)
            return
        staging.give_back(values, count)
        model = self._gathered().model.with_params(values)
        for name in values.keys() & staging.forecasts.keys():
            raise ValueError(f"{name!r} follows its forecast: use set_forecast, where one row is a constant")
        self._replace({"model": model}, list(values))

    def _gathered(self) -> Problem:
        """With every change, but perhaps the last terminal cost."""
        if self._staging.changed:
            changes = self._staging.collect(self._checked)
            self._checked = self._checked._in_mid_run(changes, self._last_terminal(), solving=False)
            self._terminal_is_due = self._checked._is_lqr
        return self._checked

    def _change(self, **changes: Any) -> None:
        changes = {name: value for name, value in changes.items() if value is not None}
        for name in changes:
            if getattr(self._first_problem, name) is None:
                raise ValueError(f"{name} cannot be turned on by a setter: give the Problem {_NEEDS[name]}")
        self._replace(changes, list(changes))

    def _replace(self, changes: dict[str, Any], names: list[str]) -> None:
        """`names` are those of the settings, tracks and parameters that the changes touch."""
        before, in_kernels = self._gathered(), self._ws.layout.follows_lqr
        if "P_N" in changes:
            problem = before._with_settings(changes)
        else:
            problem = before._in_mid_run(changes, self._last_terminal(), solving=not in_kernels)
        self._post(problem, changes)
        for name, parameter in self._staging.params.items():
            value = np.ravel(problem.model.params[name]).astype(float)
            if "model" in changes and (name in names or (value != parameter.field).any()):
                parameter.stage(value)
                parameter.commit()
        loading.post_tables(self._ws, problem, [] if "model" in changes else names)
        self._adopt(problem)
        self._terminal_is_due = in_kernels and before._is_lqr and "P_N" not in changes

    def _post(self, problem: Problem, changes: dict[str, Any]) -> None:
        """Hand the checked values to the kernels."""
        for kernel, names in _ARGUMENTS.items():
            if changes.keys() & names:
                self._call(kernel, *(getattr(problem, name) if name in changes else None for name in names))
        first = 0
        for constraint in problem.constraints if "constraints" in changes else ():
            values = (
                None if ("penalty" if constraint._is_hard else "risk") in name else constraint._rows(name)
                for name in SETTABLE
            )
            rows = slice(first, first + constraint._traced.n_rows)
            if constraint._is_hard:
                self._ws.new_c_penalty[rows] = self._ws.new_c_linear_penalty[rows] = 0
            self._call("set_constraint", *values, integers=(first, constraint._traced.n_rows))
            first = rows.stop
        if problem._is_lqr:  # SciPy has found it
            loading.post_terminal(self._ws, problem)
            self._ws.settings_changed[...] |= OTHERS_CHANGED

    def _call(self, kernel: str, *values: Any, integers: tuple[int, ...] = ()) -> None:
        arrays = [None if value is None else np.ascontiguousarray(value, float) for value in values]
        accepted = self._ws.run(kernel, *integers, *(0 if a is None else a.ctypes.data for a in arrays))
        assert accepted, "Problem checks by the kernels' own rules"


def _joined(name: str, mapping: Any, keywords: dict[str, Any]) -> dict[str, Any]:
    if type(mapping) is not dict and not isinstance(mapping, Mapping):
        raise TypeError(f"{name} must map the names of parameters to their values, got {mapping!r}")
    return {**mapping, **keywords}
