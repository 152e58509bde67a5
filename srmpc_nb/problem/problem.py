"""What to control, at what cost, within which limits and under which noise."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..compiler.layout import CAPACITIES
from ..model import Model, checks
from ..model.checks import Floats

MAX_STAGES = CAPACITIES[-1] - 1


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A parameter for the filter to learn. It starts from its value in the model's `params`.

    `variance` is that of the starting value, and `drift_variance` that of its change in one sample.
    The estimate never leaves `lower` and `upper`.
    """

    variance: float
    drift_variance: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        checks.real_number("variance", self.variance)
        checks.real_number("drift_variance", self.drift_variance)
        lower, upper = (checks.vector(n, getattr(self, n), 1, infinite=True) for n in ("lower", "upper"))
        if lower > upper:
            raise ValueError(f"lower must not exceed upper, got {self.lower} and {self.upper}")


class Problem:
    """Checked on construction, immutable and picklable. docs/reference.md describes every argument.

    A matrix may be given as a scalar, a diagonal or in full, and is kept in full. Costs carry a ½ and no dt.
    `W` and `V` are variances, `W` per sample.
    """

    model: Model
    horizon: int
    Q: Floats
    R: Floats
    P_N: Floats
    W: Floats
    V: Floats
    C: Floats | None  # None where the model has a sensor function
    x_ref: Floats
    u_ref: Floats
    u_min: Floats
    u_max: Floats
    barrier: float
    R_du: Floats | None  # both None in a problem with no rate terms
    du_max: Floats | None
    x_min: Floats | None  # all three None in a problem with no soft bounds
    x_max: Floats | None
    x_penalty: Floats | None
    estimate: Mapping[str, Estimate]
    measure_every: tuple[int, ...]
    input_delay: int
    angles: tuple[int, ...]
    _given: dict[str, Any]

    def __init__(
        self,
        model: Model,
        *,
        horizon: int,
        Q: ArrayLike,
        R: ArrayLike,
        W: ArrayLike,
        V: ArrayLike,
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
        input_delay: int = 0,
        angles: Sequence[int] = (),
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        if not isinstance(model, Model):
            raise TypeError(f"model must be a Model, got {model!r}")
        fields = vars(self)
        fields["model"] = model
        fields["horizon"] = checks.whole_number("horizon", horizon, 1, MAX_STAGES)
        fields["input_delay"] = checks.whole_number("input_delay", input_delay, 0, MAX_STAGES - self.horizon)
        fields["estimate"] = MappingProxyType(self._learnt(estimate))
        fields["barrier"] = checks.real_number("barrier", barrier)
        fields["x_ref"] = _reference("x_ref", x_ref, self.horizon + 1, model.nx)
        fields["u_ref"] = _reference("u_ref", u_ref, self.horizon, model.nu)
        fields["u_min"], fields["u_max"] = checks.bounds("u", u_min, u_max, model.input_names)
        fields["Q"] = checks.semidefinite("Q", Q, model.nx)
        fields["W"] = checks.semidefinite("W", W, model.nx)
        fields |= self._sensors(C, V, measure_every, angles)
        fields |= self._input_weights(R, R_du, du_max)
        fields |= self._soft_bounds(x_min, x_max, x_penalty)
        fields["P_N"] = self._terminal_weight(P_N)
        for value in fields.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        # Keep our own copies, but remember what was left to follow from the rest.
        follows = {name for name, value in given.items() if value is None or isinstance(value, str)}
        follows |= {"measure_every"} if np.ndim(measure_every) == 0 else set()
        fields["_given"] = {name: given[name] if name in follows else fields[name] for name in given}
        self._given["estimate"] = dict(self.estimate)

    def _learnt(self, estimate: Any) -> dict[str, Estimate]:
        estimate = {} if estimate is None else estimate
        if not isinstance(estimate, Mapping) or not all(isinstance(e, Estimate) for e in estimate.values()):
            raise TypeError(f"estimate must map names of parameters to Estimate objects, got {estimate!r}")
        params = self.model.params
        for name, learnt in estimate.items():
            self.model._require_traced("estimate")
            if name not in params:
                raise ValueError(f"estimate names {name!r}, but the model's params are {list(params)}")
            if not learnt.lower <= params[name] <= learnt.upper:
                raise ValueError(
                    f"estimate: {name} is {params[name]}, outside {learnt.lower} … {learnt.upper}"
                )
        checks.whole_number("states plus estimate", self.model.nx + len(estimate), 1, checks.MAX_STATES)
        return {name: estimate[name] for name in params if name in estimate}

    def _sensors(self, C: Any, V: Any, measure_every: Any, angles: Any) -> dict[str, Any]:
        nx, ny = self.model.nx, self.model.ny
        if ny is not None and C is not None:
            raise ValueError("C must be left out, since the model has a measure function")
        if ny is None:
            C = np.eye(nx) if C is None else np.atleast_2d(checks.floats("C", C))
            if C.ndim != 2 or C.shape[1] != nx:
                raise ValueError(f"C must have shape (readings, {nx}), got shape {C.shape}")
            ny = checks.whole_number("the number of rows of C", len(C), 1, checks.MAX_READINGS)
        every = [measure_every] * ny if np.ndim(measure_every) == 0 else list(measure_every)
        if len(every) != ny:
            raise ValueError(f"measure_every must be one integer or {ny}, got {measure_every!r}")
        wrapped = np.atleast_1d(angles)
        if wrapped.dtype == bool and wrapped.shape == (ny,):
            wrapped = np.flatnonzero(wrapped)
        return {
            "C": C,
            "V": checks.semidefinite("V", V, ny, definite=True),
            "measure_every": tuple(checks.whole_number("measure_every", n, 1, 10**9) for n in every),
            "angles": tuple(
                sorted({checks.whole_number("an index in angles", i, 0, ny - 1) for i in wrapped})
            ),
        }

    def _input_weights(self, R: Any, R_du: Any, du_max: Any) -> dict[str, Any]:
        nu = self.model.nu
        R = checks.semidefinite("R", R, nu, definite=R_du is None)
        if R_du is None and du_max is None:
            return {"R": R, "R_du": None, "du_max": None}
        R_du = checks.semidefinite("R_du", 0 if R_du is None else R_du, nu)
        checks.semidefinite("R + R_du", R + R_du, nu, definite=True)
        du_max = checks.vector("du_max", np.inf if du_max is None else du_max, nu, spread=True, infinite=True)
        if (du_max <= 0).any():
            raise ValueError(f"du_max must be positive, got {du_max}. Equal bounds hold an input still")
        return {"R": R, "R_du": R_du, "du_max": du_max}

    def _soft_bounds(self, x_min: Any, x_max: Any, x_penalty: Any) -> dict[str, Any]:
        if x_min is None and x_max is None and x_penalty is None:
            return dict.fromkeys(("x_min", "x_max", "x_penalty"))
        x_min, x_max = checks.bounds("x", x_min, x_max, self.model.state_names)
        if x_penalty is None:
            raise ValueError("x_min and x_max are soft, and need x_penalty: the weight of ½ violation²")
        x_penalty = checks.vector("x_penalty", x_penalty, self.model.nx, spread=True)
        if (x_penalty < 0).any() or (x_penalty[np.isfinite(x_min) | np.isfinite(x_max)] == 0).any():
            raise ValueError(f"x_penalty must be positive for every state with a bound, got {x_penalty}")
        return {"x_min": x_min, "x_max": x_max, "x_penalty": x_penalty}

    def _terminal_weight(self, P_N: Any) -> Floats:
        if not isinstance(P_N, str):
            return self.Q if P_N is None else checks.semidefinite("P_N", P_N, self.model.nx)
        if P_N != "lqr":
            raise ValueError(f'P_N must be a matrix or "lqr", got {P_N!r}')
        from scipy.linalg import solve_discrete_are  # slow to import

        A, B = self.model.linearize(*self._reference_row(-1))
        # P_N has no part for the previous input, so the rate weight counts as one on the input.
        R = self.R if self.R_du is None else self.R + self.R_du
        try:
            P = solve_discrete_are(A, B, self.Q, R)
        except (np.linalg.LinAlgError, ValueError) as error:
            raise ValueError(
                f'P_N="lqr" has no solution: the plant may not be stabilisable at the reference ({error})'
            ) from None
        return np.array(P + P.T) / 2

    def _reference_row(self, row: int) -> tuple[Floats, Floats]:
        """x_ref and u_ref at the first (0) or the last (-1) row of a preview."""
        return np.atleast_2d(self.x_ref)[row], np.atleast_2d(self.u_ref)[row]

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Problem cannot be changed: use problem.replace({name}=...)")

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self._given,)

    def __repr__(self) -> str:
        return f"Problem({self.model!r}, horizon={self.horizon})"

    def replace(self, **changes: Any) -> "Problem":
        """The same problem with other values for some of the constructor's arguments."""
        return _rebuilt(self._given | changes)

    def stage_cost(self, x: ArrayLike, u: ArrayLike) -> float:
        """½‖x − x_ref‖²_Q + ½‖u − u_ref‖²_R, with row 0 of a preview. No barrier, rate or soft-bound term."""
        (state, action), (x_ref, u_ref) = self.model._point(x, u), self._reference_row(0)
        dx, du = state - x_ref, action - u_ref
        return float(dx @ self.Q @ dx + du @ self.R @ du) / 2


def _rebuilt(arguments: dict[str, Any]) -> Problem:
    return Problem(**arguments)


def _reference(name: str, value: Any, stages: int, size: int) -> Floats:
    """One row, or a preview with a row for each stage."""
    array = checks.floats(name, value)
    if array.ndim == 0 or array.shape in ((size,), (size, 1), (1, size)):
        return checks.vector(name, array, size, spread=True)
    if array.shape != (stages, size) and not (size == 1 and array.shape == (stages,)):
        raise ValueError(
            f"{name} must have shape ({size},), or ({stages}, {size}) as a preview, got {array.shape}"
        )
    return array.reshape(stages, size)
