"""A problem's equations as CasADi functions, and its references by sample, for the peers to build on."""

import casadi as ca
import numpy as np


def symbols(model):
    return ca.SX.sym("x", model.nx), ca.SX.sym("u", model.nu)


def right_side(model, x, u):
    """The rates, or a discrete model's next state."""
    assert not model.params
    return model._equations.traced["rhs"].function(x, u, [])


def next_state(model, x, u):
    """By the model's own map, or by its RK4 steps. Where we pick their number, the peer takes one."""
    if model.integrator == "map":
        return right_side(model, x, u)
    count = model.substeps or 1
    h = model.dt / count
    for _ in range(count):
        slope, change = 0, 0
        for lead, weight in ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)):
            slope = right_side(model, x + lead * h * slope, u)
            change += weight * h * slope
        x = x + change
    return ca.cse(x)


def state_constraints(problem, x):
    """The rows of all constraints, and their lower and upper limits. They must be hard, and free of u."""
    rows, lower, upper = ca.SX(0, 1), np.zeros(0), np.zeros(0)
    for each in problem.constraints:
        assert each._is_hard and not each.terminal and not any(each.function.rows_with_input())
        rows = ca.vertcat(rows, each.function.traced.function(x, np.zeros(problem.model.nu), []))
        lower = np.r_[lower, np.broadcast_to(each.lower, each.function.n_rows)]
        upper = np.r_[upper, np.broadcast_to(each.upper, each.function.n_rows)]
    return rows, lower, upper


def references(problem, samples):
    """A row of (x_ref, u_ref) for each sample. A preview holds its last row."""
    tables = map(np.atleast_2d, (problem.x_ref, problem.u_ref))
    return np.hstack([table[np.minimum(np.arange(samples), len(table) - 1)] for table in tables])
