"""Ordinary MPC and estimation of the jacketed reactor by do-mpc, on the library's RK4 map and costs.

do-mpc solves each sample to convergence with IPOPT. It is given a discrete model, scaled variables,
a primal-dual warm start and compiled derivatives, and keeps as little history as it allows.
"""

import warnings

import casadi as ca
import numpy as np

from bench.cases import JACKETED_REACTOR
from bench.yardstick import build_library, discrete_map, half_square

X_SCALE, U_SCALE = np.array([1.0, 1.0, 130.0, 130.0]), np.array([20.0, 1000.0])  # for IPOPT's sake
OPTIONS = {
    "print_time": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    # By default IPOPT drops the multipliers and pushes the guess away from its bounds.
    "ipopt.warm_start_init_point": "yes",
    "ipopt.warm_start_bound_push": 1e-8,
    "ipopt.warm_start_mult_bound_push": 1e-8,
    "ipopt.mu_init": 1e-9,
    # Problems this small need no scaling or refinement in MUMPS, and nobody reads the sensitivities.
    "ipopt.fast_step_computation": "yes",
    "ipopt.mumps_scaling": 0,
    "ipopt.mumps_permuting_scaling": 0,
    "ipopt.mumps_mem_percent": 100,
    "calc_lam_p": False,
    "no_nlp_grad": True,
}


def compiled_solver(solver, options):
    """The same IPOPT problem with its functions and their derivatives as machine code."""
    functions = [solver.oracle(), *(solver.get_function(name) for name in solver.get_function())]
    return ca.nlpsol(solver.name(), "ipopt", build_library(functions), options)


with warnings.catch_warnings():
    # The import lists optional features that are not installed.
    warnings.simplefilter("ignore", UserWarning)
    import do_mpc


def _controller(case, tolerance):
    # MX keeps the RK4 map as one function called N times, which gcc builds in seconds.
    model = do_mpc.model.Model("discrete", "MX")
    x, u = model.set_variable("_x", "x", case.nx), model.set_variable("_u", "u", case.nu)
    model.set_rhs("x", discrete_map(case)(x, u))
    model.setup()
    # setup() has replaced the symbols.
    x, u = model.x["x"], model.u["u"]

    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon = case.horizon
    mpc.settings.t_step = case.dt
    mpc.settings.store_lagr_multiplier = False
    mpc.settings.store_solver_stats = []
    mpc.settings.nlpsol_opts = dict(OPTIONS)
    mpc.scaling["_x", "x"], mpc.scaling["_u", "u"] = X_SCALE, U_SCALE
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = case.u_min, case.u_max

    running = half_square(case.Q, x - case.x_ref) + half_square(case.R, u - case.u_ref)
    terminal = half_square(case.P_N, x - case.x_ref)
    # do-mpc's own soft constraints have a linear penalty and skip stage N, so this one is a cost.
    # Its term at stage 0 is a constant.
    bounded = np.flatnonzero(np.isfinite(case.x_max)).tolist()
    penalty = case.x_penalty / 2 * ca.sumsqr(ca.fmax(x[bounded] - case.x_max[bounded], 0))
    mpc.set_objective(lterm=running + penalty, mterm=terminal + penalty)
    # do-mpc weighs the change of the scaled input, and has no ½.
    mpc.set_rterm(u=np.diag(case.R_du) / 2 * U_SCALE**2)
    with warnings.catch_warnings():
        # do-mpc calls NumPy on CasADi values, which CasADi warns of.
        warnings.simplefilter("ignore", FutureWarning)
        mpc.setup()
    mpc.S = compiled_solver(mpc.S, OPTIONS | {"ipopt.tol": tolerance})
    return mpc


class DoMpc:
    """Given the true state. The default `tolerance` is IPOPT's own."""

    def __init__(self, tolerance=1e-8):
        self._mpc = _controller(JACKETED_REACTOR, tolerance)
        self.reset()

    def reset(self):
        """Start again from `x0` and the input before it, with no history and no multipliers."""
        case, mpc = JACKETED_REACTOR, self._mpc
        mpc.reset_history()
        mpc.x0 = case.x0
        mpc.u0 = case.u_ref
        mpc.set_initial_guess()
        mpc.flags["initial_run"] = False

    def step(self, x):
        """The input for this sample."""
        u = self._mpc.make_step(np.asarray(x, dtype=float))
        self._check()
        return u.ravel()

    def converge(self, x):
        """The optimal inputs from this state, (horizon, nu). No sample passes."""
        mpc = self._mpc
        mpc.opt_p_num["_x0"], mpc.opt_p_num["_u_prev"] = x, mpc.u0
        mpc.solve()
        self._check()
        return ca.horzcat(*mpc.opt_x_num["_u", :, 0]).full().T * U_SCALE

    def _check(self):
        if not self._mpc.solver_stats["success"]:
            raise RuntimeError(f"IPOPT stopped with {self._mpc.solver_stats['return_status']}")


class MovingHorizon:
    """do-mpc's estimator, with a window as long as the horizon. Its arrival weight is constant.

    It takes the readings, and then the input that acted up to them.
    """

    def __init__(self):
        case, model = JACKETED_REACTOR, do_mpc.model.Model("discrete", "MX")
        x, u = model.set_variable("_x", "x", case.nx), model.set_variable("_u", "u", case.nu)
        model.set_meas("y", ca.DM(case.C) @ x, meas_noise=True)
        model.set_meas("u", u, meas_noise=False)
        model.set_rhs("x", discrete_map(case)(x, u), process_noise=True)
        model.setup()
        mhe = self._mhe = do_mpc.estimator.MHE(model)
        mhe.settings.n_horizon, mhe.settings.t_step, mhe.settings.meas_from_data = case.horizon, case.dt, True
        mhe.settings.store_lagr_multiplier, mhe.settings.store_solver_stats = False, []
        mhe.settings.nlpsol_opts = dict(OPTIONS)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            mhe.set_default_objective(
                P_x=np.linalg.inv(10 * case.W), P_v=np.linalg.inv(case.V), P_w=np.linalg.inv(case.W)
            )
            mhe.setup()
        mhe.S = compiled_solver(mhe.S, OPTIONS)

    def reset(self):
        self._mhe.reset_history()
        self._mhe.x0, self._mhe.u0 = JACKETED_REACTOR.x0, JACKETED_REACTOR.u_ref
        self._mhe.set_initial_guess()

    def step(self, row):
        return self._mhe.make_step(row[:, None]).ravel()
