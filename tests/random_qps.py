"""Linear problems built backwards: choose a plan and multipliers, then the u_ref that makes them optimal."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from cases import random_weight

import srmpc_nb as sr

N, NX, NU = 10, 3, 2
STAGES = [range(1, N + 1)] * 2 + [range(N)] * 2 + [range(N, N + 1)]  # at which each constraint holds
ROWS = len(STAGES)


class KnownQP(NamedTuple):
    problem: sr.Problem
    x0: np.ndarray
    before: np.ndarray  # the input that acted last
    u: np.ndarray | None  # None if no plan keeps the hard limits


@functools.cache
def _template():
    def step(x, u, p):
        return p["A"].reshape(NX, NX) @ x + p["B"].reshape(NX, NU) @ u

    def row(j, x, u, p):
        from_inputs = p["D"].reshape(ROWS, NU)[j] @ u if 0 in STAGES[j] else 0
        return p["C"].reshape(ROWS, NX)[j] @ x + from_inputs - p["offset"][j]

    sizes = {"A": NX * NX, "B": NX * NU, "C": ROWS * NX, "D": ROWS * NU, "offset": ROWS}
    model = sr.Model.from_map(step, nx=NX, nu=NU, params={name: np.zeros(n) for name, n in sizes.items()})
    rows = [
        sr.Constraint(functools.partial(row, j), upper=np.inf, terminal=j == ROWS - 1) for j in range(ROWS)
    ]
    return sr.Problem(
        model, horizon=N, Q=1, R=1, R_du=0, W=1e-30, V=1e-30, constraints=rows, forecast={"offset": 0}
    )


class Units(NamedTuple):
    cost: float
    x: np.ndarray
    u: np.ndarray
    rows: np.ndarray

    @classmethod
    def random(cls, rng):
        return cls(*(10.0 ** rng.integers(-5, 6, size) for size in ((), NX, NU, ROWS)))


def _inputs(rng, share, degenerate, low, high, du_max, before):
    """A plan, and the forces of the bounds and rate limits that it sits on."""
    u, force = np.zeros((N, NU)), np.zeros((N + 1, NU))
    for k, i in np.ndindex(N, NU):
        previous = u[k - 1, i] if k else before[i]
        least, most = max(low[i], previous - du_max[i]), min(high[i], previous + du_max[i], 3)
        u[k, i] = rng.choice([least, most]) if rng.random() < share else rng.uniform(least, most)
        bound, rate = rng.exponential(size=2) * (rng.random(2) > degenerate)
        force[k, i] += bound * (int(u[k, i] == high[i]) - int(u[k, i] == low[i]))
        side = int(u[k, i] == previous + du_max[i]) - int(u[k, i] == previous - du_max[i])
        force[k, i] += rate * side
        force[k - 1, i] -= rate * side
    return u, force[:N]


def _row(rng, share, degenerate, kind):
    """A constraint's settings, and at each stage its value and its force."""
    lower, upper = [(-1, 1), (-np.inf, 1), (-1, np.inf), (0, 0)][rng.choice(4, p=[0.4, 0.25, 0.25, 0.1])]
    penalty = 10 ** rng.uniform(-1, 4) if kind in ("quadratic", "both") else 0
    linear = 10 ** rng.uniform(-1, 3) if kind in ("linear", "both") else 0
    values, forces = rng.uniform(max(lower, -2), min(upper, 2), N + 1), np.zeros(N + 1)
    for k in np.flatnonzero((rng.random(N + 1) < share) | (lower == upper)):
        side = rng.choice([side for side, limit in ((-1, lower), (1, upper)) if np.isfinite(limit)])
        beyond = rng.exponential(0.3) * (kind != "hard" and rng.random() < 0.5)
        on_limit = (
            rng.exponential() if kind == "hard" else linear * rng.choice([rng.random(), 1], p=[0.8, 0.2])
        )
        values[k] = (upper if side > 0 else lower) + side * beyond
        forces[k] = side * (linear + penalty * beyond if beyond else on_limit * (rng.random() > degenerate))
    return (lower, upper, penalty, linear), values, forces


def known_qp(rng, units):
    share, degenerate = rng.choice([0, 0.1, 0.3, 0.6, 1]), rng.choice([0, 0.5])
    A, B = rng.normal(size=(NX, NX)), rng.normal(size=(NX, NU))
    A *= rng.uniform(0.5, 1.3) / np.abs(np.linalg.eigvals(A)).max()
    Q, R = random_weight(rng, NX, rng.choice([0, 1, 1])), random_weight(rng, NU, 10 ** rng.uniform(-3, 0))
    rates = rng.random() < 0.5
    R_du, du_max = random_weight(rng, NU, 0.3 * rates), np.full(NU, 0.5 if rates else np.inf)
    low, high, before = (
        -np.ones(NU),
        np.array([1, rng.choice([1, np.inf, -1], p=[0.6, 0.3, 0.1])]),
        np.r_[0, -1.0],
    )
    u, input_force = _inputs(rng, share * rng.random(), degenerate, low, high, du_max, before)
    x = [rng.normal(size=NX)]
    for row in u:
        x.append(A @ x[-1] + B @ row)

    C, D = rng.normal(size=(ROWS, NX)), rng.normal(size=(ROWS, NU)) * [[0 in stages] for stages in STAGES]
    kinds = rng.choice(["hard", "quadratic", "linear", "both"], ROWS, p=rng.dirichlet([2, 1, 1, 1]))
    infeasible = rng.random() < 0.1
    if infeasible or rng.random() < 0.3:
        C[1], C[3], D[3] = C[0], -2 * C[2], -2 * D[2]
    rows = [_row(rng, share * rng.random(), degenerate, kind) for kind in kinds]
    limits, values, forces = (np.array(part, float).T for part in zip(*rows, strict=True))
    forces *= [[k in stages for stages in STAGES] for k in range(N + 1)]
    offset = x @ C.T + np.r_[u, u[:1]] @ D.T - values
    if infeasible:
        first = rng.choice([0, 2])
        ratio, k = (1, -2)[first // 2], rng.choice(STAGES[first])
        limits[:, first : first + 2] = [[-1], [1], [0], [0]]
        offset[k, first + 1] = ratio * offset[k, first] + abs(ratio) + 1 + 10 ** rng.uniform(-3, 1)

    changes = np.diff(u, axis=0, prepend=before[None], append=u[-1:]) @ R_du
    u_ref, costate = np.empty_like(u), np.zeros(NX)
    for k in reversed(range(N)):
        costate = A.T @ costate + Q @ x[k + 1] + C.T @ forces[k + 1]
        slope = B.T @ costate + changes[k] - changes[k + 1] + input_force[k] + D.T @ forces[k]
        u_ref[k] = u[k] + np.linalg.solve(R, slope)

    cost, sx, su, sc = units
    matrices = {"A": (A, sx, sx), "B": (B, sx, su), "C": (C, sc, sx), "D": (D, sc, su)}
    constraints = []
    for constraint, (lower, upper, penalty, linear), size in zip(
        _template().constraints, limits.T, sc, strict=True
    ):
        prices = {"penalty": cost * penalty / size**2 or None, "linear_penalty": cost * linear / size or None}
        constraints.append(dataclasses.replace(constraint, lower=lower * size, upper=upper * size, **prices))
    problem = _template().replace(
        model=_template().model.with_params(
            {n: (M * np.outer(a, 1 / b)).ravel() for n, (M, a, b) in matrices.items()}
        ),
        **{
            name: cost * M / np.outer(s, s) for name, M, s in (("Q", Q, sx), ("R", R, su), ("R_du", R_du, su))
        },
        **{"u_ref": u_ref * su, "u_min": low * su, "u_max": high * su, "du_max": du_max * su},
        constraints=constraints,
        forecast={"offset": offset * sc},
    )
    return KnownQP(problem, x[0] * sx, before * su, None if infeasible else u * su)


def solve_next(controller, qp):
    """From the plan, the sides and the multipliers of the QP before, which is unrelated."""
    problem = qp.problem
    names = ("model", "Q", "R", "R_du", "u_min", "u_max", "du_max", "constraints")
    controller._change(**{name: getattr(problem, name) for name in names})
    controller.set_reference(u_ref=problem.u_ref)
    controller.set_forecast(problem.forecast)
    controller.prepare(qp.before)
    controller.feedback_state(qp.x0)
    return controller.plan_u
