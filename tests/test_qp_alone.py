"""The QP solver with no problem, objective or controller around it, run as plain Python beside IPOPT."""

from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from cases import random_weight

from srmpc_nb.compiler.parts import declared, run_as_python
from srmpc_nb.kernels.qp import data
from srmpc_nb.kernels.qp.riccati import find_costates
from srmpc_nb.kernels.qp.scaling import scale_rows
from srmpc_nb.kernels.qp.solve import prepare_qp, solve_qp
from srmpc_nb.kernels.roles import LOWER, SYMMETRIC, Field
from srmpc_nb.kernels.tolerances import tolerances

T, NX, NU, NW, GENERAL = 5, 2, 2, 4, 2
ROWS = NU + GENERAL
ROW_OF = np.array([0, 1, 2, 3, 2])  # the first general row has a second piece
PATTERN = SimpleNamespace(
    **{"nu": NU, "nv": 0, "first_input": NX, "n_bounded": 0, "n_simple": NU, "n_rows": ROWS},
    entries=np.array([(e, NU + e // NW, e % NW) for e in range(GENERAL * NW)]),
    row_start=NW * np.arange(GENERAL + 1),
)
CONSTANTS = {
    **{"nx": NX, "nc": NX, "ne": NX, "nu": NU, "nw": NW, "nz": NW, "n_step": NW, "nv": 0, "nt": 0},
    **{"n_rows": ROWS, "n_extra": 1, "n_pieces": ROWS + 1, "constraints.n_jacobian": GENERAL * NW},
    **{"pattern": PATTERN, "row_of": ROW_OF, "yields": np.zeros(ROWS, int), "tol": tolerances(False)},
    **dict.fromkeys(("has_prices", "has_hard_rows", "has_stage_hessian", "has_costates"), True),
    **dict.fromkeys(("pivots_on_cycles", "has_path"), True),
    **dict.fromkeys(
        ("scales_hessian", "may_be_singular", "steady", "large", "mixed_delays", "one_jacobian"), False
    ),
    **dict.fromkeys(("reuses_factors", "updates_factors", "packs_symmetric"), False),
    **dict.fromkeys(
        ("has_dual_form", "has_condensed_form", "may_pivot", "among_nodes", "long_stages"), False
    ),
    **dict.fromkeys(("stage", "serial", "sweep"), T + 1),
}


def empty_qp():
    """Only what the solver's own four parts declare."""
    values = dict(CONSTANTS)
    for part in (data.StageQP, data.Solution, data.QpSettings, data.QpWork):
        for name in declared(part):
            if isinstance(field := getattr(part, name, None), Field):
                axes = [field.axes[-2] if axis in (LOWER, SYMMETRIC) else axis for axis in field.axes]
                values[name] = np.zeros([CONSTANTS.get(a, a) for a in axes], int if field.whole else float)[
                    ()
                ]
    return values | {"T": T, "most_factorisations": 200, "back_end": data.RICCATI}


def random_qp(rng):
    """Its hard limits lie around a path that follows the dynamics, so that it is feasible."""
    qp = empty_qp()
    qp["J"][:], qp["gap"][:] = rng.normal(0, 0.6, qp["J"].shape), rng.normal(0, 0.3, qp["gap"].shape)
    qp["common_hessian"][:], qp["terminal_hessian"][:] = random_weight(rng, NW), random_weight(rng, NX)
    qp["stage_hessian"][:T] = [random_weight(rng, NW, 0.3) for _ in range(T)]
    qp["gradient"][:], qp["initial"][:] = rng.normal(0, 3, (T + 1, NW)), rng.normal(size=NX)
    qp["c_z"][:T], qp["gradient"][T, NX:] = rng.normal(size=(T, GENERAL * NW)), 0
    qp["over"][:], qp["under"][:], x = -np.inf, -np.inf, qp["initial"]
    for k in range(T):
        w = np.r_[x, rng.normal(size=NU)]
        moves, x = rows_of(qp, k) @ w, qp["J"][k] @ w + qp["gap"][k]
        qp["over"][k], qp["under"][k] = -moves - rng.random(ROWS + 1), moves - rng.random(ROWS + 1)
    qp["price"][3:], qp["curvature"][3:] = rng.choice([0, 2.0]) * rng.random(2), rng.choice([0, 9.0])
    qp["stage_factor"][:] = 1
    return qp


def rows_of(qp, k):
    return np.r_[np.eye(NU, NW, NX), qp["c_z"][k].reshape(GENERAL, NW)][ROW_OF]


def by_ipopt(qp):
    """The steps, and the multipliers of the dynamics."""
    opti, cost = ca.Opti(), 0
    w, dynamics = opti.variable(NW, T + 1), []
    opti.subject_to([w[:NX, 0] == qp["initial"], w[NX:, T] == 0])
    for k in range(T):
        cost += ca.bilin(qp["common_hessian"] + qp["stage_hessian"][k], w[:, k], w[:, k]) / 2
        dynamics.append(qp["J"][k] @ w[:, k] + qp["gap"][k] - w[:NX, k + 1] == 0)
        for j, (price, curvature) in enumerate(zip(qp["price"], qp["curvature"], strict=True)):
            move, beyond = ca.dot(rows_of(qp, k)[j], w[:, k]), opti.variable() if price + curvature else 0
            opti.subject_to([qp["over"][k, j] + move <= beyond, qp["under"][k, j] - move <= beyond])
            if price:
                opti.subject_to(beyond >= 0)
            cost += beyond * (price + curvature / 2 * beyond)
        opti.subject_to(dynamics[-1])
    cost += ca.bilin(qp["terminal_hessian"], w[:NX, T], w[:NX, T]) / 2 + ca.dot(qp["gradient"].T, w)
    opti.minimize(cost)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-12})
    found = opti.solve()
    return found.value(w).T, np.array([found.value(opti.dual(each)) for each in dynamics])


def solved(qp):
    with np.errstate(all="ignore"):
        assert run_as_python(scale_rows, qp)
        assert run_as_python(prepare_qp, qp)
        return run_as_python(solve_qp, qp)


@pytest.mark.parametrize("seed", range(8))
def test_the_solution_and_its_multipliers_are_ipopts(seed):
    qp = random_qp(np.random.default_rng(seed))
    steps, costates = by_ipopt(qp)
    assert solved(qp) == data.SOLVED
    assert np.count_nonzero(qp["side"]) > 3
    assert qp["primal_residual"] < 1e-10
    run_as_python(find_costates, qp)
    np.testing.assert_allclose(qp["dw"], steps, atol=1e-6, rtol=0)
    np.testing.assert_allclose(qp["costate"][1:], costates, atol=1e-5, rtol=1e-5)


def test_limits_that_contradict_each_other_are_not_called_solved():
    qp = random_qp(np.random.default_rng(0))
    qp["price"][3], qp["curvature"][3] = 0, 0
    qp["c_z"][2, NW:] = qp["c_z"][2, :NW]
    qp["over"][2, 3], qp["under"][2, 3] = -np.inf, 1 - qp["over"][2, 2]
    assert solved(qp) == data.NO_FEASIBLE_POINT
    assert qp["over"][2, 2] + qp["under"][2, 3] == pytest.approx(1)
    assert min(qp["over"][2, 2], qp["under"][2, 3]) > -1e-6


@pytest.mark.parametrize("seed", range(4))
def test_a_solve_that_is_stopped_follows_the_dynamics_and_keeps_the_inputs_bounds(seed):
    qp = random_qp(np.random.default_rng(seed)) | {"most_factorisations": 1}
    upper, lower = -qp["over"][:, :NU], qp["under"][:, :NU].copy()
    assert solved(qp) == data.STOPPED
    w = qp["dw"]
    np.testing.assert_allclose(
        np.einsum("kij,kj->ki", qp["J"], w)[:T] + qp["gap"][:T], w[1:, :NX], atol=1e-12
    )
    assert ((lower - 1e-12 <= w[:, NX:]) & (w[:, NX:] <= upper + 1e-12)).all()
