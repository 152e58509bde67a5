"""The back ends on QPs whose solution is known, and on the QP that the method defines."""

import subprocess
import sys

import numpy as np
import pytest
import qpsolvers
from cases import REACTOR_START, linear_problem, random_weight

import srmpc_nb as sr
from srmpc_nb.runtime import dense

N = 12
SOLVERS = ["riccati", "quadprog", "condensed", "daqp"]


def known_qp(rng, share, degenerate, rates, soft):
    """Choose a plan and multipliers, then the u_ref that makes them optimal. Some limits coincide."""
    A, B = rng.normal(0, 0.5, (2, 2)), rng.normal(size=(2, 2))
    Q, R, R_du = random_weight(rng, 2), random_weight(rng, 2, 0.1), random_weight(rng, 2, 0.3 * rates)
    low, high = np.array([-1.0, -1.0]), np.array([1.0, 1.0])
    kind = rng.choice(["two-sided", "one-sided", "equal"])
    high[1] = {"two-sided": 1, "one-sided": np.inf, "equal": -1}[kind]
    du_max, before = np.full(2, 0.5 if rates else np.inf), np.array([0.0, -1.0])
    u, force = np.zeros((N, 2)), np.zeros((N + 1, 2))
    for k, i in np.ndindex(N, 2):
        previous = u[k - 1, i] if k else before[i]
        least, most = max(low[i], previous - du_max[i]), min(high[i], previous + du_max[i], 3)
        u[k, i] = rng.choice([least, most]) if rng.random() < share else rng.uniform(least, most)
        bound, rate = rng.exponential(size=2) * (rng.random(2) > (0.5 if degenerate else 0))
        force[k, i] += bound * (int(u[k, i] == high[i]) - int(u[k, i] == low[i]))
        side = int(u[k, i] == previous + du_max[i]) - int(u[k, i] == previous - du_max[i])
        force[k, i] += rate * side
        force[k - 1, i] -= rate * side
    x = [rng.normal(size=2)]
    for row in u:
        x.append(A @ x[-1] + B @ row)
    x_max, penalty = (0.5 if soft else np.inf), 30.0
    changes = np.diff(u, axis=0, prepend=before[None], append=u[-1:]) @ R_du
    u_ref, costate = np.empty_like(u), np.zeros(2)
    for k in reversed(range(N)):
        costate = A.T @ costate + Q @ x[k + 1] + penalty * (x[k + 1] - x[k + 1].clip(-x_max, x_max))
        u_ref[k] = u[k] + np.linalg.solve(R, B.T @ costate + changes[k] - changes[k + 1] + force[k])

    cost, size = 10.0 ** rng.integers(-6, 7), 10.0 ** rng.integers(-6, 7, 2)
    per_input = cost / np.outer(size, size)
    settings = {"Q": cost * Q, "R": R * per_input, "R_du": R_du * per_input, "u_ref": u_ref * size}
    settings |= {"u_min": low * size, "u_max": high * size, "du_max": du_max * size}
    if soft:
        settings |= {"x_min": -x_max, "x_max": x_max, "x_penalty": cost * penalty}
    return linear_problem(A, B / size, **settings), x[0], before * size, u, size


def cold_solution(problem, x0, before, **options):
    """The controller starts from the optimum of another problem."""
    controller = sr.Controller(problem.replace(u_ref=0), -x0, 0, objective="nominal", **options)
    controller.set_reference(u_ref=problem.u_ref)
    controller.prepare(before)
    controller.feedback_state(x0)
    return controller


@pytest.mark.parametrize("limits", ["bounds", "rates", "rates and soft bounds"])
@pytest.mark.parametrize(
    ("share", "degenerate"), [(0, False), (0.4, False), (1, False), (0.6, True), (1, True)]
)
def test_known_solutions(share, degenerate, limits):
    for seed in range(12):
        rng = np.random.default_rng([seed, int(10 * share), degenerate, len(limits)])
        problem, x0, before, u, size = known_qp(rng, share, degenerate, "rates" in limits, "soft" in limits)
        for solver in SOLVERS:
            controller = cold_solution(problem, x0, before, qp_solver=solver)
            assert not controller.status & ~sr.Status.SOFT_BOUND_EXCEEDED, (seed, solver)
            np.testing.assert_allclose(
                controller.plan_u / size, u, atol=1e-8, rtol=0, err_msg=f"{seed} {solver}"
            )
            assert (problem.u_min <= controller.plan_u).all()
            assert (controller.plan_u <= problem.u_max).all()


def test_at_its_ceiling_the_riccati_solver_is_feasible_and_says_so():
    problem, x0, before, u, size = known_qp(np.random.default_rng(0), 0.6, False, True, False)
    controller = cold_solution(problem, x0, before, qp_solver="riccati", qp_iterations=1)
    plan = controller.plan_u
    assert controller.status == sr.Status.QP_ITERATION_LIMIT
    assert np.abs(plan / size - u).max() > 1e-3
    assert ((problem.u_min <= plan) & (plan <= problem.u_max)).all()
    assert (np.abs(np.diff(plan, axis=0, prepend=before[None])) <= problem.du_max * (1 + 1e-12)).all()


def test_rounding_moves_no_row_of_a_plan_that_rests_on_a_limit(reactor):
    """The third input's multipliers are all 0, and nothing that the sensor sees disturbs the plan."""
    options = {"objective": "nominal", "qp_solver": "riccati", "qp_iterations": 1}
    run = sr.simulate(sr.Controller(reactor.replace(barrier=0), *REACTOR_START, **options), 200)
    assert not run.status.any()


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_learning_terms_enter_the_qp_as_the_method_says(reactor, solver):
    """Condense the QP naively, with the relaxed gradient, and solve that."""
    problem = reactor.replace(barrier=0, u_min=[0.55, -0.05, 0], u_max=[0.7, 0.05, 0.035])
    controller = sr.Controller(problem, *REACTOR_START, qp_solver=solver)
    sr.simulate(controller, 5)
    controller.prepare()
    ws, x, u, x_new = controller._ws, controller.plan_x, controller.plan_u, np.array([1.1, 4.2, 0.05])
    offset, slope = [x_new - x[0]], [np.zeros((3, 60))]
    for k in range(20):
        A, B = problem.model.linearize(x[k], u[k])
        offset.append(A @ offset[k] + problem.model.step(x[k], u[k]) - x[k + 1])
        slope.append(A @ slope[k] + B @ np.eye(3, 60, 3 * k))
    offset, slope = np.concatenate(offset), np.concatenate(slope)
    relaxed = ws.relaxed_gradient[:21]
    assert np.abs(relaxed).max() > 1e-3
    H = ws.hessian_scale * (slope.T @ slope + np.kron(np.eye(20), problem.R))
    gradient = slope.T @ (ws.hessian_scale * offset + (x - problem.x_ref + relaxed[:, :3]).ravel())
    gradient += ((u - problem.u_ref) @ problem.R + relaxed[:20, 3:]).ravel()
    low, high = (problem.u_min - u).ravel(), (problem.u_max - u).ravel()
    step = qpsolvers.solve_qp(H, gradient, lb=low, ub=high, solver="daqp", primal_tol=1e-12)
    assert 10 < np.sum((step < low + 1e-9) | (step > high - 1e-9)) < 55
    controller.feedback_state(x_new)
    np.testing.assert_allclose(controller.plan_u, u + step.reshape(20, 3), atol=1e-9, rtol=0)


def test_quadprog_through_python_when_its_routine_is_hidden(monkeypatch):
    problem, x0, before, u, size = known_qp(np.random.default_rng(1), 0.5, False, True, False)
    assert dense.quadprog_address()
    monkeypatch.setattr(dense, "quadprog_address", lambda: None)
    with pytest.warns(RuntimeWarning, match="allocates"):
        controller = cold_solution(problem, x0, before)
    np.testing.assert_allclose(controller.plan_u / size, u, atol=1e-8, rtol=0)


def raising(error):
    def solve(*arguments, **options):
        raise error

    return solve


BROKEN = {
    "was None": lambda *a, **k: None,
    "was .nan": lambda P, *a, **k: P[0] * np.nan,
    "raised ValueError.'no such option": raising(ValueError("no such option")),
}


@pytest.mark.parametrize("reason", BROKEN)
def test_a_broken_solver_is_refused_with_its_reason(reactor, monkeypatch, reason):
    monkeypatch.setattr(qpsolvers, "solve_qp", BROKEN[reason])
    with pytest.raises(ValueError, match=f"'daqp' does not work.*{reason}"):
        sr.Controller(reactor, *REACTOR_START, qp_solver="daqp")


@pytest.mark.parametrize("broken", BROKEN.values())
def test_a_failed_qp_flags_and_recovers(reactor, monkeypatch, broken):
    controller = sr.Controller(reactor, *REACTOR_START, qp_solver="daqp")
    with monkeypatch.context() as patch:
        patch.setattr(qpsolvers, "solve_qp", broken)
        run = sr.simulate(controller, 5)
    assert (run.status == sr.Status.QP_FAILED).all()
    assert (np.isfinite(run.u) & (run.u >= reactor.u_min)).all()
    assert not sr.simulate(controller, 20).status.any()


def test_ctrl_c_in_a_python_solver_reaches_the_caller(reactor, monkeypatch):
    controller = sr.Controller(reactor, *REACTOR_START, qp_solver="daqp")
    monkeypatch.setattr(qpsolvers, "solve_qp", raising(KeyboardInterrupt))
    controller.prepare()
    with pytest.raises(KeyboardInterrupt):
        controller.feedback([1.0])


def test_riccati_never_loads_quadprog():
    script = """
import sys, srmpc_nb as sr
sr.simulate(sr.Controller(sr.plants.reactor(), [1, 5, 0], 0, qp_solver="riccati"), 3)
assert not {"quadprog", "qpsolvers"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
