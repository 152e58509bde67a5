"""The whole self-reflective problem, solved to convergence by IPOPT.

The inputs are the only variables. With κ and ω as variables too, tr(Φ Σ) is unbounded below away from their
recursions, and IPOPT can run off there. The exact Hessian is summed from one compiled stage Hessian and the
stage's sensitivities to the inputs, so that its cost is not one sweep for each input.

E contains the barrier's curvature, so it has a kink where an input is δ from its bound. The minimum can lie
on that kink (on the reactor, when x₂ is above about 6), and there IPOPT's test of optimality is never met.
"""

import casadi as ca

from bench.cases import REACTOR
from bench.yardstick import Stages, build_library, constant, half_square, pack, scalar_function, stage_cost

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

# On a kink, stop soon, and take no watchdog step that would leave the last iterate worse than an earlier one.
KINK_OPTIONS = {"ipopt.max_iter": 30, "ipopt.watchdog_shortened_iter_trigger": 0}


def compiled_solver(solver, options):
    """The same IPOPT problem with its functions and their derivatives as machine code."""
    functions = [solver.oracle(), *(solver.get_function(name) for name in solver.get_function())]
    return ca.nlpsol(solver.name(), "ipopt", build_library(functions), options)


def _stage_derivatives(case, stages):
    """In (κ[k], u[k], ω[k+1]): the Jacobian of (κ[k+1], ω[k], cost), and the Hessian of a weighted sum."""
    kappa, omega = ca.SX.sym("kappa", stages.size), ca.SX.sym("omega", stages.size)
    u, weights = ca.SX.sym("u", case.nu), ca.SX.sym("weights", 2 * stages.size + 1)
    point = ca.vertcat(kappa, u, omega)
    omega_previous, loss = stages.G(kappa, omega, u)
    results = ca.vertcat(stages.F(kappa, u), omega_previous, stage_cost(case, kappa[: case.nx], u) + loss)
    hessian, _ = ca.hessian(ca.dot(weights, results), point)
    return (
        scalar_function("stage_jacobian", [point], [ca.jacobian(results, point)]),
        scalar_function("stage_hessian", [point, weights], [ca.triu(hessian)]),
    )


def _plan_hessian(case, stages, kappa, u, omega):
    """∇²(L + E) in the inputs, along the nominal sweeps."""
    N, nx, nu, size = case.horizon, case.nx, case.nu, stages.size
    jacobian, hessian = _stage_derivatives(case, stages)
    points = [ca.vertcat(kappa[k], u[k], omega[k + 1]) for k in range(N)]
    J = [jacobian(point) for point in points]
    P_N = constant(case.P_N)
    # ω[N] = M(κ[N]) is affine.
    terminal_slope = ca.diagcat(P_N, ca.DM(size - nx, size - nx))

    du = ca.vertsplit(ca.DM.eye(N * nu), nu)
    dkappa, a = [ca.MX(size, N * nu)], [ca.MX(size, 1)]
    for k in range(N):
        dkappa.append(J[k][:size, :-size] @ ca.vertcat(dkappa[k], du[k]))
        a.append(J[k][size:, -size:].T @ ca.vertcat(a[k], 1))

    domega = terminal_slope @ dkappa[N]
    b = terminal_slope @ (a[N] + ca.vertcat(kappa[N][:nx] - case.x_ref, ca.MX(size - nx, 1)))
    total = dkappa[N].T @ (terminal_slope @ dkappa[N])
    for k in reversed(range(N)):
        dpoint, weights = ca.vertcat(dkappa[k], du[k], domega), ca.vertcat(b, a[k], 1)
        total += (dpoint.T @ ca.triu2symm(hessian(points[k], weights))) @ dpoint
        domega, b = J[k][size:-1, :] @ dpoint, J[k][:, :size].T @ weights
    return total


def _problem(case):
    """The NLP in the inputs, with κ[0] as its parameter, and its Hessian as IPOPT wants it."""
    stages = Stages(case)
    x, v = ca.SX.sym("x", case.nx), ca.SX.sym("v", case.nu)
    running = scalar_function("running", [x, v], [stage_cost(case, x, v)])
    plan, kappa0 = ca.MX.sym("plan", case.horizon * case.nu), ca.MX.sym("kappa0", stages.size)
    u = ca.vertsplit(plan, case.nu)
    kappa, omega, loss = stages.nominal_sweeps(kappa0, u)
    cost = loss + half_square(case.P_N, kappa[-1][: case.nx] - case.x_ref)
    cost += sum(running(kappa[k][: case.nx], u[k]) for k in range(case.horizon))
    weight = ca.MX.sym("weight")
    # CasADi finds this function in the built library by its name and those of its arguments.
    hessian = ca.Function(
        "nlp_hess_l",
        [plan, kappa0, weight, ca.MX.sym("no_constraints", 0)],
        [weight * ca.triu(_plan_hessian(case, stages, kappa, u, omega))],
        ["x", "p", "lam_f", "lam_g"],
        ["triu_hess_gamma_x_x"],
    )
    return {"x": plan, "p": kappa0, "f": cost}, hessian


class SelfReflectiveIpopt:
    """Minimises L + E, barrier included, within the hard input bounds.

    The first solve starts from the case's plan `u`, and each later one from the last solution and its
    multipliers. Time it on a state that changes: a repeated one is already solved.
    `converged` is false if the last solve stopped at the iteration limit.
    """

    def __init__(self, case=REACTOR):
        self._case = case
        nlp, hessian = _problem(case)
        interpreted = ca.nlpsol("whole", "ipopt", nlp, OPTIONS | {"hess_lag": hessian})
        self._solver = compiled_solver(interpreted, OPTIONS | KINK_OPTIONS)
        self._bounds = {
            "lbx": ca.repmat(ca.DM(case.u_min), case.horizon),
            "ubx": ca.repmat(ca.DM(case.u_max), case.horizon),
        }
        self.reset()

    def reset(self):
        """Forget the last solution."""
        self._guess = {"x0": self._case.u.ravel()}
        self.converged = False

    def converge(self, x, cov):
        """The optimal inputs, (horizon, nu), and their cost, from this estimate and its covariance."""
        solution = self._solver(p=pack(ca.DM(x), ca.DM(cov)), **self._guess, **self._bounds)
        stats = self._solver.stats()
        self.converged = stats["success"]
        if not self.converged and stats["return_status"] != "Maximum_Iterations_Exceeded":
            raise RuntimeError(f"IPOPT stopped with {stats['return_status']}")
        self._guess = {"x0": solution["x"], "lam_x0": solution["lam_x"]}
        return solution["x"].full().reshape(self._case.u.shape), float(solution["f"])
