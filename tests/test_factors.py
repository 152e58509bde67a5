"""A large plant's QP keeps, updates and borrows its factors, and its C keeps a constant Jacobian in flash."""

import copy

import numpy as np
import pytest
import quadprog
from exported import Exported
from scipy.linalg import block_diag, solve_discrete_are
from test_turns import ROOMS, first_controller

import srmpc_nb as sr

NX, NU, N = 10, 3, 12


def shaken(seed, penalty):
    """Slightly unstable, in odd units. It returns the problem, A and B."""
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-3, 3, NX)
    A = 1.02 * units[:, None] * np.linalg.qr(rng.normal(size=(NX, NX)))[0] / units
    B = units[:, None] * rng.normal(size=(NX, NU))
    model = sr.Model.from_map(
        lambda x, u, p: p["J"].reshape(NX, -1) @ np.concatenate([x, u]),
        nx=NX,
        nu=NU,
        params={"J": np.c_[A, B].ravel()},
    )
    limits = {"u_min": -0.3, "u_max": 0.3, "x_max": 0.8 * units, "x_penalty": penalty / units**2}
    return sr.Problem(model, horizon=N, Q=units**-2, R=1, P_N=units**-2, W=units**2, V=1, **limits), A, B


def by_quadprog(problem, A, B, x):
    """The inputs of the dense QP, with a slack for each soft bound."""
    powers, units = [np.linalg.matrix_power(A, k) for k in range(N + 1)], np.tile(problem.x_max / 0.8, N)
    forced = np.block([[powers[max(k - j, 0)] @ B * (j <= k) for j in range(N)] for k in range(N)])
    forced, free = forced / units[:, None], np.vstack(powers[1:]) @ x / units
    H = block_diag(forced.T @ forced + np.eye(N * NU), np.diag(np.tile(problem.x_penalty, N) * units**2))
    inputs = np.eye(N * NU, len(H))
    rows = np.vstack([inputs, -inputs, np.c_[-forced, np.eye(N * NX)]])
    lowest = np.r_[np.full(2 * N * NU, -0.3), free - 0.8]
    return quadprog.solve_qp(H, -np.r_[forced.T @ free, np.zeros(N * NX)], rows.T, lowest)[0][: N * NU]


@pytest.mark.parametrize(("seed", "penalty"), [(0, 1), (1, 100), (2, 1e4), (3, 1e6)])
def test_plans_from_updated_factors_are_those_of_a_dense_solver(seed, penalty):
    (problem, A, B), rng, updated = shaken(seed, penalty), np.random.default_rng(seed), 0
    controller = sr.Controller(problem, np.zeros(NX), 0, objective="nominal", qp_solver="riccati")
    x = np.zeros(NX)
    for k in range(100):
        x = x + (0.3 if k % 20 else 0.9) * problem.x_max * rng.normal(size=NX)
        controller.prepare()
        u = controller.feedback_state(x)
        np.testing.assert_allclose(controller.plan_u.ravel(), by_quadprog(problem, A, B, x), atol=1e-7)
        x, updated = A @ x + B @ u, updated + (controller._ws.last_updated >= 0)
    assert updated >= 20


def test_gains_from_the_objectives_sweep_are_the_qps_own():
    controller = copy.copy(first_controller(3))
    controller.set_bounds(u_min=-50, u_max=50, x_max=np.full(2 * ROOMS, 50))
    sr.simulate(controller, 60)
    controller.prepare()
    ws, problem = controller._ws, controller.problem
    assert (
        ws.layout.constants["shares_factors"] and ws.hessian_scale == 1 and not ws.row_weight[:20, :2].any()
    )
    P = ws.terminal_hessian
    for k in reversed(range(20)):
        A, B = np.hsplit(ws.J[k], [2 * ROOMS])
        K = np.linalg.solve(problem.R + B.T @ P @ B, B.T @ P @ A)
        np.testing.assert_allclose(ws.gain[k], K, rtol=1e-9, atol=1e-12)
        P = problem.Q + A.T @ P @ (A - B @ K)


def test_a_constant_jacobian_takes_no_ram_in_c_and_gives_pythons_inputs(tmp_path):
    A, B = np.eye(NX) + 0.1 * np.eye(NX, k=1) - 0.05 * np.eye(NX, k=-1), np.eye(NX)[:, -NU:]
    costs = {"Q": 1, "R": 1, "P_N": solve_discrete_are(A, B, np.eye(NX), np.eye(NU))}
    limits = {"u_min": -0.3, "u_max": 0.3, "x_min": -1.2, "x_max": 1.2}
    problem = sr.Problem(sr.Model.from_linear(A, B), horizon=N, W=1e-4, V=1e-4, **costs, **limits)
    controller = sr.Controller(problem, np.ones(NX), 1e-4, objective="nominal", qp_solver="riccati")
    sr.export_c(controller, tmp_path, "plant")
    assert "common_J_table" in (tmp_path / "plant.c").read_text()
    assert "J[" not in (tmp_path / "plant.h").read_text()
    chip = Exported(controller)
    run = sr.simulate(controller, 40)
    np.testing.assert_allclose([chip.prepare() or chip.feedback(y) for y in run.y], run.u, atol=1e-8)
