"""A problem in acados' terms, and the solver that acados generates for it."""

import contextlib
import functools
import io
import os
import warnings

import casadi as ca
import numpy as np
from acados_template import ACADOS_INFTY, AcadosOcp, AcadosOcpSolver
from scipy.linalg import block_diag

from bench.peers import symbolic
from bench.peers.native import cache_folder

FLAGS = "-O2 -march=native -fno-math-errno"
EXACT_PENALTY = 1e3  # stands in for a hard constraint, whose linearisation may leave no room


def _finite(bound):
    return np.clip(bound, -ACADOS_INFTY, ACADOS_INFTY)


def _dynamics(ocp, model, integrator):
    x, u = ocp.model.x, ocp.model.u
    options = ocp.solver_options
    options.integrator_type, options.sim_method_num_steps = integrator, model.substeps or 1
    if integrator == "DISCRETE":
        ocp.model.disc_dyn_expr = symbolic.next_state(model, x, u)
    elif integrator == "ERK":
        ocp.model.f_expl_expr = symbolic.right_side(model, x, u)
    else:
        ocp.model.xdot = ca.SX.sym("xdot", model.nx)
        ocp.model.f_impl_expr = ocp.model.xdot - symbolic.right_side(model, x, u)
        # Third order and L-stable, as ours is.
        options.collocation_type, options.sim_method_num_stages = "GAUSS_RADAU_IIA", 2


def _cost(ocp, problem):
    cost, nx, nu = ocp.cost, problem.model.nx, problem.model.nu
    cost.cost_type = cost.cost_type_e = "LINEAR_LS"
    cost.W, cost.W_e = block_diag(problem.Q, problem.R), np.array(problem.P_N)
    cost.Vx, cost.Vu, cost.Vx_e = np.eye(nx + nu, nx), np.eye(nx + nu, nu, -nx), np.eye(nx)
    cost.yref, cost.yref_e = np.zeros(nx + nu), np.zeros(nx)
    ocp.solver_options.cost_scaling = np.ones(problem.horizon + 1)


def _limits(ocp, problem, slack):
    limits = ocp.constraints
    limits.x0, limits.idxbu = np.zeros(problem.model.nx), np.arange(problem.model.nu)
    limits.lbu, limits.ubu = _finite(problem.u_min), _finite(problem.u_max)
    fields, quadratic, linear = {}, np.zeros(0), np.zeros(0)
    if problem.x_min is not None:
        rows = np.flatnonzero(np.isfinite(problem.x_min) | np.isfinite(problem.x_max))
        fields |= {"idxbx": rows, "lbx": _finite(problem.x_min[rows]), "ubx": _finite(problem.x_max[rows])}
        if problem.x_penalty is not None:
            fields["idxsbx"] = np.arange(len(rows))
            quadratic, linear = problem.x_penalty[rows], np.zeros(len(rows))
    if problem.constraints:
        rows, lower, upper = symbolic.state_constraints(problem, ocp.model.x)
        ocp.model.con_h_expr = ocp.model.con_h_expr_e = rows
        fields |= {"lh": _finite(lower), "uh": _finite(upper)}
        if slack:
            fields["idxsh"] = np.arange(len(lower))
            quadratic, linear = (np.r_[w, np.full(len(lower), EXACT_PENALTY)] for w in (quadratic, linear))
    prices = {"Zl": quadratic, "Zu": quadratic, "zl": linear, "zu": linear} if len(linear) else {}
    for owner, values in ((limits, fields), (ocp.cost, prices)):
        for name, value in values.items():
            setattr(owner, name, value)
            setattr(owner, f"{name}_e", value)


@functools.cache
def generated(problem, qp, integrator, slack):
    """The solver's name and the path of its library, which is built unless it is cached."""
    ocp = AcadosOcp()
    ocp.model.x, ocp.model.u = symbolic.symbols(problem.model)
    _dynamics(ocp, problem.model, integrator)
    _cost(ocp, problem)
    _limits(ocp, problem, slack)
    options = ocp.solver_options
    options.N_horizon, options.tf = problem.horizon, problem.horizon * (problem.model.dt or 1)
    options.nlp_solver_type, options.hessian_approx, options.qp_solver = "SQP_RTI", "GAUSS_NEWTON", qp

    x, u = ocp.model.x, ocp.model.u
    rows = [symbolic.right_side(problem.model, x, u), symbolic.state_constraints(problem, x)[0]]
    with np.printoptions(threshold=10**9, precision=17):
        data = [repr(vars(part)) for part in (ocp.cost, ocp.constraints, options)]
    equations = ca.Function("equations", [x, u], rows).serialize()
    folder = cache_folder("acados", equations, data, FLAGS, os.environ["ACADOS_SOURCE_DIR"])
    name = ocp.name = ocp.model.name = folder.name
    library = folder / f"libacados_ocp_solver_{name}.so"
    if not library.exists():
        folder.mkdir(parents=True, exist_ok=True)
        ocp.code_gen_options.code_export_directory = str(folder)
        ocp.code_gen_options.json_file = str(folder / "ocp.json")
        ocp.code_gen_options.ext_fun_compile_flags = FLAGS
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "CasADi version")
            AcadosOcpSolver.generate(ocp, verbose=False)
            AcadosOcpSolver.build(str(folder), verbose=False)
    return name, library
