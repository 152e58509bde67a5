"""A plant with an algebraic equation, beside do-mpc, which takes it as a DAE."""

import warnings

import numpy as np
import pytest

import srmpc_nb as sr

HORIZON, DT, TARGET, WEIGHT = 12, 0.2, np.array([0.8, 0.6]), 0.05


def loss_in_pipe(flow, x):
    return flow + 2 * flow**3 - (x[0] - 0.5 * x[1])


def rates(x, u, flow):
    return [u[0] - flow, flow - 0.6 * x[1]]


def dompc_controller():
    with warnings.catch_warnings(action="ignore"):
        import casadi as ca
        import do_mpc

    model = do_mpc.model.Model("continuous")
    x, flow, u = (
        model.set_variable(kind, kind[1], (size, 1)) for kind, size in [("_x", 2), ("_z", 1), ("_u", 1)]
    )
    model.set_rhs("x", ca.vertcat(*rates(x, u, flow)))
    model.set_alg("pipe", loss_in_pipe(flow, x))
    model.setup()
    mpc, error = do_mpc.controller.MPC(model), ca.sumsqr(model.x["x"] - TARGET) / 2
    mpc.set_param(n_horizon=HORIZON, t_step=DT, collocation_deg=3)
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(mterm=error, lterm=error + WEIGHT / 2 * model.u["u"] ** 2)
    mpc.set_rterm(u=0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = 0, 1
    mpc.setup()
    mpc.x0 = np.zeros(2)
    mpc.set_initial_guess()
    return lambda x: mpc.make_step(x[:, None]).ravel()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_closed_loop_costs_what_do_mpcs_does():
    model = sr.Model.from_ode(
        lambda x, u, p: rates(x, u, sr.root(lambda flow: loss_in_pipe(flow, x), 0)), nx=2, nu=1, dt=DT
    )
    problem = sr.Problem(
        model, horizon=HORIZON, Q=1, P_N=1, R=WEIGHT, x_ref=TARGET, u_min=0, u_max=1, W=0, V=1
    )
    ours, totals = sr.Controller(problem, [0, 0], 0, objective="nominal", qp_solver="riccati"), []
    for step in (lambda x: (ours.prepare(), ours.feedback_state(x))[1], dompc_controller()):
        x, total = np.zeros(2), 0
        for k in range(50):
            u = step(x)
            x, total = model.step(x, u) - 0.3 * (k == 25), total + problem.stage_cost(x, u)
        totals.append(total)
    assert totals[0] == pytest.approx(totals[1], rel=1e-3)
