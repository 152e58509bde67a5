"""Estimation of the jacketed reactor by do-mpc, on the library's RK4 map.

do-mpc solves each window to convergence with IPOPT. It is given a discrete model, a primal-dual warm start
and compiled derivatives, and keeps as little history as it allows.
"""

import warnings

import casadi as ca
import numpy as np

from bench.cases import JACKETED_REACTOR
from bench.yardstick import build_library, discrete_map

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
