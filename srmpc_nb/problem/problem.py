"""What to control, at what cost, within which limits and under which noise."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..kernels import validity
from ..layout.layout import CAPACITIES
from ..model import Model, checks
from ..model.checks import Floats
from ..model.noise_function import Noise, NoiseFunction
from ..model.stage_function import StageFunction
from . import lowering, lqr
from .angles import check_quaternions, normalised_step
from .constraint import DEFAULT_RISK, Constraint, check_risk, soft_with_risk, traced_constraints
from .discrete import Checked, Discrete, checked_discrete
from .estimate import Estimate
from .statement import Statement

MAX_STAGES = CAPACITIES[-1] - 1
MAX_SAMPLES = 100_000


class Problem(Statement):
    """A control problem: a model, its noise, costs and limits. It is immutable. See docs/reference.md.

    A matrix may be given as a scalar, a diagonal or in full, and is kept in full. Quadratic costs carry a ½,
    and no cost a dt. `W` and `V` are variances, `W` per sample, or functions of (x, u, p) that give them.
    """

    def __init__(
        self,
        model: Model,
        *,
        horizon: int | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        W: ArrayLike | Callable[..., Any],
        V: ArrayLike | Callable[..., Any],
        C: ArrayLike | None = None,
        P_N: ArrayLike | str | None = None,
        x_ref: ArrayLike = 0,
        u_ref: ArrayLike = 0,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        barrier: float = 0,
        R_du: ArrayLike | None = None,
        du_max: ArrayLike | None = None,
        x_min: ArrayLike | None = None,
        x_max: ArrayLike | None = None,
        x_penalty: ArrayLike | None = None,
        estimate: Mapping[str, Estimate] | None = None,
        measure_every: int | Sequence[int] = 1,
        input_delay: int | Sequence[int] | None = None,
        angles: Sequence[int] | None = None,
        angle_states: Sequence[int | str] = (),
        cost: Callable[..., Any] | None = None,
        terminal_cost: Callable[..., Any] | None = None,
        outputs: Callable[..., Any] | None = None,
        output_weight: ArrayLike | None = None,
        output_ref: ArrayLike | None = None,
        constraints: Sequence[Constraint] = (),
        x_risk: ArrayLike | None = None,
        forecast: Mapping[str, ArrayLike] | None = None,
        x_range: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        quaternion_states: Sequence[Sequence[int | str]] = (),
        stage_samples: Sequence[int] | None = None,
        discrete: Mapping[int | str, Discrete] | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        if not isinstance(model, Model):
            raise TypeError(f"model must be a Model, got {model!r}")
        fields = vars(self)
        fields["model"] = model
        fields["stage_samples"] = _stage_samples(horizon, stage_samples)
        fields["horizon"] = len(self.stage_samples)
        if input_delay is None:
            input_delay = model._evidence.input_delay if model._evidence else 0
        delays = fields["_delays"] = _one_or_each(
            "input_delay", input_delay, model.nu, 0, MAX_STAGES - self.horizon
        )
        fields["input_delay"] = delays if len(set(delays)) > 1 else delays[0]
        fields["estimate"] = MappingProxyType(self._learnt(estimate))
        fields["barrier"] = checks.real_number("barrier", barrier)
        fields["x_ref"] = checks.table("x_ref", x_ref, model.nx)
        fields["u_ref"] = checks.table("u_ref", u_ref, model.nu)
        fields["u_min"], fields["u_max"] = checks.bounds("u", u_min, u_max, model.input_names)
        fields["forecast"] = MappingProxyType(self._forecasts(forecast))
        fields["angle_states"] = _indices("angle_states", angle_states, model.state_names)
        fields["quaternion_states"] = self._quaternions(quaternion_states)
        fields["constraints"] = traced_constraints(constraints, model._signature)
        fields |= self._functions(cost, terminal_cost, outputs, output_weight, output_ref)
        for name, weight in {"Q": Q, "R": R}.items():
            if weight is None and not self._has_traced_costs:
                raise TypeError(f"a Problem needs {name}, unless it has a cost or outputs")
        fields["Q"] = checks.semidefinite("Q", 0 if Q is None else Q, model.nx)
        check_quaternions(self, "x_ref", self.x_ref, self.Q)
        fields["W"] = self._noise("W", W, model.nx)
        fields |= self._sensors(C, V, measure_every, angles)
        fields |= self._input_weights(0 if R is None else R, R_du, du_max)
        fields |= checked_discrete(self, discrete)
        fields |= self._state_bounds(x_min, x_max, x_penalty)
        fields["x_range"] = None if x_range is None else self._range(x_range)
        if x_risk is not None and x_penalty is not None:
            raise ValueError(soft_with_risk("state bounds", "x_risk", "x_penalty"))
        x_risk = DEFAULT_RISK if x_risk is None else x_risk
        fields["x_risk"] = check_risk("x_risk", checks.vector("x_risk", x_risk, model.nx, spread=True))
        fields["P_N"], fields["_terminal_centre"] = self._terminal_weight(P_N)
        for value in (*fields.values(), *self.forecast.values()):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        # Keep our own copies, but remember what was left to follow from the rest.
        follows = {
            name
            for name, value in given.items()
            if value is None or (name == "P_N" and isinstance(value, str))
        }
        follows |= {"measure_every"} if np.ndim(measure_every) == 0 else set()
        fields["_given"] = {name: given[name] if name in follows else fields[name] for name in given}
        self._given.update(
            estimate=dict(self.estimate), forecast=dict(self.forecast), discrete=Checked(self.discrete)
        )

    def _learnt(self, estimate: Any) -> dict[str, Estimate]:
        estimate = {} if estimate is None else estimate
        if not isinstance(estimate, Mapping) or not all(isinstance(e, Estimate) for e in estimate.values()):
            raise TypeError(f"estimate must map names of parameters to Estimate objects, got {estimate!r}")
        params = self.model.params
        for name, learnt in estimate.items():
            self.model._equations.require_traced("estimate")
            if name not in params:
                raise ValueError(f"estimate names {name!r}, but the model's params are {list(params)}")
            if np.any(params[name] < learnt.lower) or np.any(params[name] > learnt.upper):
                raise ValueError(
                    f"estimate: {name} is {params[name]}, outside {learnt.lower} … {learnt.upper}"
                )
        count = len(self.model._signature.indices(estimate))
        checks.whole_number("states plus estimate", self.model.nx + count, 1, self.model._most_states)
        return {name: estimate[name] for name in params if name in estimate}

    def _forecasts(self, forecast: Any) -> dict[str, Floats]:
        forecast, params = {} if forecast is None else forecast, self.model.params
        if not isinstance(forecast, Mapping):
            raise TypeError(f"forecast must map names of parameters to their rows, got {forecast!r}")
        for name in forecast:
            if name not in params:
                raise ValueError(f"forecast names {name!r}, but the model's params are {list(params)}")
        for name, each in self.estimate.items():
            if name not in forecast and each.correlation is not None:
                raise ValueError(
                    f"estimate: a correlation is for a forecast's error, and {name!r} has no forecast"
                )
            if name in forecast and (each.drift_variance or np.isfinite([each.lower, each.upper]).any()):
                raise ValueError(
                    f"estimate: {name!r} has a forecast, whose error takes a variance and a correlation, and "
                    "no drift_variance, lower or upper"
                )
        return {
            name: forecast_rows(f"forecast[{name!r}]", forecast[name], value)
            for name, value in params.items()
            if name in forecast
        }

    def _functions(
        self, cost: Any, terminal_cost: Any, outputs: Any, weight: Any, ref: Any
    ) -> dict[str, Any]:
        fields: dict[str, Any] = dict.fromkeys(
            ("cost", "terminal_cost", "outputs", "output_weight", "output_ref")
        )
        signature = self.model._signature
        if cost is not None:
            fields["cost"] = StageFunction.of("cost", cost, signature, 1)
        if terminal_cost is not None:
            fields["terminal_cost"] = StageFunction.of(
                "terminal_cost", terminal_cost, signature, 1, final=True
            )
        if outputs is not None:
            traced = fields["outputs"] = StageFunction.of("outputs", outputs, signature)
            count = checks.whole_number("the number of outputs", traced.n_rows, 1, checks.MAX_OUTPUTS)
            fields["output_weight"] = checks.semidefinite(
                "output_weight", 1 if weight is None else weight, count
            )
            fields["output_ref"] = checks.table("output_ref", 0 if ref is None else ref, count)
        elif weight is not None or ref is not None:
            raise ValueError("output_weight and output_ref need outputs, a function of (x, u, p)")
        return fields

    def _noise(self, name: str, value: Any, size: int) -> Noise:
        if callable(value):
            return NoiseFunction.given(name, value, self.model._signature, size)
        return checks.semidefinite(name, value, size)

    def _sensors(self, C: Any, V: Any, measure_every: Any, angles: Any) -> dict[str, Any]:
        nx, ny = self.model.nx, self.model.ny
        if ny is not None and C is not None:
            raise ValueError("C must be left out, since the model has a measure function")
        if ny is None:
            if len(getattr(C, "shape", ())) == 2:  # before it is copied
                checks.whole_number("the number of rows of C", C.shape[0], 1, checks.MAX_READINGS)
            C = np.eye(nx) if C is None else np.atleast_2d(checks.floats("C", C))
            if C.ndim != 2 or C.shape[1] != nx:
                raise ValueError(f"C must have shape (readings, {nx}), got shape {C.shape}")
            ny = checks.whole_number("the number of rows of C", len(C), 1, checks.MAX_READINGS)
        return {
            "C": C,
            "V": self._noise("V", V, ny),
            "measure_every": _one_or_each("measure_every", measure_every, ny, 0, 10**9),
            "angles": _indices("angles", () if angles is None else angles, [None] * ny),
        }

    def _input_weights(self, R: Any, R_du: Any, du_max: Any) -> dict[str, Any]:
        nu, definite = self.model.nu, not self._has_traced_costs
        R = checks.semidefinite("R", R, nu, definite=definite and R_du is None)
        if R_du is None and du_max is None:
            return {"R": R, "R_du": None, "du_max": None}
        R_du = checks.semidefinite("R_du", 0 if R_du is None else R_du, nu)
        checks.semidefinite("R + R_du", R + R_du, nu, definite=definite)
        du_max = checks.vector("du_max", np.inf if du_max is None else du_max, nu, spread=True, infinite=True)
        if not all(map(validity.is_rate_limit, du_max)):
            raise ValueError(f"du_max must be positive, got {du_max}. Equal bounds hold an input still")
        return {"R": R, "R_du": R_du, "du_max": du_max}

    def _state_bounds(self, x_min: Any, x_max: Any, x_penalty: Any) -> dict[str, Any]:
        if x_min is None and x_max is None and x_penalty is None:
            return dict.fromkeys(("x_min", "x_max", "x_penalty"))
        x_min, x_max = checks.bounds("x", x_min, x_max, self.model.state_names)
        if x_penalty is None:
            return {"x_min": x_min, "x_max": x_max, "x_penalty": None}
        x_penalty = checks.vector("x_penalty", x_penalty, self.model.nx, spread=True)
        if not all(map(validity.softens, x_penalty, x_min, x_max)):
            raise ValueError(f"x_penalty must be positive for every state with a bound, got {x_penalty}")
        return {"x_min": x_min, "x_max": x_max, "x_penalty": x_penalty}

    def _quaternions(self, given: Any) -> tuple[tuple[int, ...], ...]:
        groups = np.array(given, dtype=object)
        if groups.size and (groups.ndim not in (1, 2) or groups.shape[-1] != 4):
            raise ValueError(
                f"quaternion_states must be lists of four states, such as [[3, 4, 5, 6]], got {given!r}"
            )
        found = tuple(
            _indices("quaternion_states", group, self.model.state_names) for group in groups.reshape(-1, 4)
        )
        if len({*self.angle_states, *(j for group in found for j in group)}) < groups.size + len(
            self.angle_states
        ):
            raise ValueError(f"a state comes twice in quaternion_states and angle_states: got {given!r}")
        return found

    def _range(self, x_range: Any) -> Floats:
        if not (isinstance(x_range, list | tuple) or np.ndim(x_range)) or len(x_range) != 2:
            raise TypeError(f"x_range must be (lower, upper), got {x_range!r}")
        ends = zip(("lower", "upper"), x_range, (-np.inf, np.inf), strict=True)
        lower, upper = (
            checks.vector(
                f"x_range's {name} end",
                none if end is None else end,
                self.model.nx,
                spread=True,
                infinite=True,
            )
            for name, end, none in ends
        )
        for j, name in enumerate(self.model.state_names):
            said = f"x_range has {name} between {lower[j]} and {upper[j]}"
            if not validity.leaves_room(lower[j], upper[j]):
                raise ValueError(f"{said}, which leaves no room. It is (all lower ends, all upper ends)")
            if (
                self.x_min is not None
                and self.x_max is not None
                and (lower[j] > self.x_max[j] or upper[j] < self.x_min[j])
            ):
                raise ValueError(f"{said}, which is all outside its x_min and x_max")
            if j in self.angle_states and np.isfinite([lower[j], upper[j]]).any():
                raise ValueError(f"{said}, but an angle state goes round, and has no ends")
        return np.array([lower, upper])

    def _terminal_weight(self, P_N: Any) -> tuple[Floats, Floats]:
        nx = self.model.nx
        if not isinstance(P_N, str):
            centre = np.zeros((nx, nx + self.outputs.n_rows + 1 if self.outputs else 0))
            return self.Q if P_N is None else checks.semidefinite("P_N", P_N, nx), centre
        if P_N != "lqr":
            raise ValueError(f'P_N must be a matrix or "lqr", got {P_N!r}')
        try:
            return lqr.terminal_cost(self._linearised(*self._reference_at(self._span)))
        except (ArithmeticError, ValueError) as error:
            raise ValueError(
                'P_N="lqr" has no solution: the plant may not be stabilisable at the reference, or Q, R and '
                f"outputs, which are all that it counts, may weigh too little of it ({error})"
            ) from None

    def _linearised(self, x: Floats, u: Floats, p: Floats) -> lqr.LinearProblem:
        step = self.model._stepper.integrated(x, u, p, compiling=False)  # a setter must not compile
        y, C, weight, at_end = np.zeros(0), np.zeros((0, len(x) + len(u))), np.zeros((0, 0)), np.zeros(0)
        if self.outputs and self.output_weight is not None:
            (y, C), weight = self.outputs.linearised(x, u, p), self.output_weight
            at_end = 1.0 - np.array(self.outputs.rows_with_input())
        R_du = 0 * self.R if self.R_du is None else self.R_du
        f, J = normalised_step(self, step.f[0], step.J[0])
        return lqr.LinearProblem(x, np.array(J), f - x, self.Q, self.R, R_du, C, y, weight, at_end)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Problem cannot be changed: use problem.replace({name}=...)")

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self._given, (self.P_N, self._terminal_centre))

    def __repr__(self) -> str:
        return f"Problem({self.model!r}, horizon={self.horizon})"

    def replace(self, **changes: Any) -> "Problem":
        """The same problem with other values for some of the constructor's arguments."""
        if changes.get("stage_samples") is not None:
            changes = {"horizon": None} | changes
        elif "stage_samples" in changes or ("horizon" in changes and not self._has_long_stages):
            changes = {"horizon": self.horizon, "stage_samples": None} | changes
        if changes.keys() & {"u_min", "u_max"}:
            changes = {"discrete": dict(self.discrete)} | changes
        return _rebuilt(self._given | changes)

    def _with_settings(self, changes: dict[str, Any]) -> "Problem":
        """As `replace`, but bounds may rule out some levels."""
        return _rebuilt(self._given | changes)

    def _in_mid_run(self, changes: dict[str, Any], last: tuple[Floats, Floats], solving: bool) -> "Problem":
        """As `replace`, but the `last` terminal cost stands unless "lqr" is `solving` and succeeds."""
        if solving:
            with contextlib.suppress(ValueError):  # any other fault is raised again below
                return self._with_settings(changes)
        return _rebuilt(self._given | changes, last)

    def stage_cost(self, x: ArrayLike, u: ArrayLike) -> float:
        """Evaluate the terms in `Q`, `R`, `cost` and `outputs`, at row 0 of the references and forecasts."""
        return self._pricer(*self.model._point(x, u)[:2])

    @functools.cached_property
    def _pricer(self) -> Callable[[Floats, Floats], float]:
        return lowering.stage_pricer(self)


def _rebuilt(arguments: dict[str, Any], terminal: tuple[Floats, Floats] | None = None) -> Problem:
    """A `terminal` cost, as P_N and its centre, stands for that of "lqr"."""
    if terminal is None or not isinstance(arguments["P_N"], str) or arguments["P_N"] != "lqr":
        return Problem(**arguments)
    problem, (P_N, centre) = _rebuilt(arguments | {"P_N": 0}), map(np.array, terminal)
    P_N.flags.writeable = False
    vars(problem).update(P_N=P_N, _terminal_centre=centre)
    problem._given["P_N"] = "lqr"
    return problem


def forecast_rows(name: str, rows: Any, value: Any) -> Floats:
    """Of shape (samples,) for a parameter that is a number, and (samples, size) for a vector."""
    return checks.table(name, rows, np.size(value)).reshape(-1, *np.shape(value))


def _stage_samples(horizon: Any, given: Any) -> tuple[int, ...]:
    if horizon is None and given is None:
        raise TypeError("a Problem needs horizon, or stage_samples")
    if horizon is not None:
        horizon = checks.whole_number("horizon", horizon, 1, MAX_STAGES)
    if given is None:
        return (1,) * horizon
    if np.ndim(np.array(given, dtype=object)) != 1:
        raise TypeError(
            f"stage_samples must list the samples of each stage, as [1, 1, 4] does, got {given!r}"
        )
    checks.whole_number("the length of stage_samples", len(given), 1, MAX_STAGES)
    lengths = tuple(checks.whole_number("each of stage_samples", length, 1) for length in given)
    checks.whole_number("the sum of stage_samples", sum(lengths), 1, MAX_SAMPLES)
    if lengths[0] != 1:
        raise ValueError(f"stage_samples must start with 1, since each sample has an input, got {lengths[0]}")
    if horizon not in (None, len(lengths)):
        raise ValueError(
            f"horizon must be the length of stage_samples, {len(lengths)}, or left out: got {horizon}"
        )
    return lengths


def _one_or_each(name: str, given: Any, count: int, least: int, most: int) -> tuple[int, ...]:
    items = [given] * count if np.ndim(given) == 0 else list(given)
    if len(items) != count:
        raise ValueError(f"{name} must be one integer or {count}, got {given!r}")
    return tuple(checks.whole_number(name, item, least, most) for item in items)


def _indices(name: str, chosen: Any, labels: Sequence[str | None]) -> tuple[int, ...]:
    """From indices, names or a mask."""
    items = np.atleast_1d(np.array(chosen, dtype=object)).tolist()
    if len(items) == len(labels) and all(isinstance(item, bool | np.bool_) for item in items):
        items = np.flatnonzero(items).tolist()
    items = [labels.index(item) if isinstance(item, str) and item in labels else item for item in items]
    return tuple(sorted({checks.whole_number(f"an index in {name}", i, 0, len(labels) - 1) for i in items}))
