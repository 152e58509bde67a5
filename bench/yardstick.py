"""G, the yardstick: Algorithm 1 by the route of Feng and Houska, with no part of srmpc_nb.

With κ = (x, Σ) and ω = (λ, P), symmetric matrices stored as one triangle,

    κ[k+1] = F(κ[k], u[k])      (ω[k], L[k]) = G(κ[k], ω[k+1], u[k])      E = Σ L[k]

CasADi differentiates F and G in reverse mode. The four sweeps are calls to those stage functions,
generated as C, built by gcc and run by one call through a FunctionBuffer.
"""

import hashlib
import subprocess
import tempfile
import warnings
from pathlib import Path

import casadi as ca
import numpy as np
import platformdirs

GCC = ("gcc", "-O2", "-march=native", "-fPIC", "-shared")


def build_library(functions):
    """Generate C for CasADi functions and build it, unless it is cached. Returns the library's path."""
    generator = ca.CodeGenerator("generated")
    for function in functions:
        generator.add(function)
    source = generator.dump()
    # What "native" means goes into the key, since a cache folder may outlive its processor.
    target = subprocess.run([*GCC, "-Q", "--help=target"], check=True, capture_output=True, text=True).stdout
    key = hashlib.sha256("\n".join([*GCC, target, source]).encode()).hexdigest()[:20]
    folder = Path(platformdirs.user_cache_dir("srmpc_nb")) / "bench"
    library = folder / f"{functions[0].name()}_{key}.so"
    if not library.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            Path(scratch, "generated.c").write_text(source)
            subprocess.run([*GCC, "generated.c", "-o", "built.so", "-lm"], cwd=scratch, check=True)
            Path(scratch, "built.so").replace(library)
    return str(library)


def compiled(function):
    """The same CasADi function, as machine code."""
    return ca.external(function.name(), build_library([function]))


def bind(function, arguments, results):
    """A FunctionBuffer on these arrays, and its call. The caller keeps the buffer and the arrays alive."""
    buffer, call = function.buffer()
    for index, array in enumerate(arguments):
        buffer.set_arg(index, memoryview(array))
    for index, array in enumerate(results):
        buffer.set_res(index, memoryview(array))
    return buffer, call


def scalar_function(name, inputs, outputs, **options):
    """An SX function with its common subexpressions computed once."""
    return ca.Function(name, inputs, outputs, {"cse": True, **options})


def constant(matrix):
    """A matrix whose zeros cost nothing."""
    return ca.sparsify(ca.DM(matrix))


def half_square(weight, error):
    """½‖error‖² in the given weight."""
    return ca.bilin(constant(weight / 2), error, error)


def discrete_map(case):
    """f(x, u): one sample of the case's plant by RK4."""
    x, u = ca.SX.sym("x", case.nx), ca.SX.sym("u", case.nu)
    with warnings.catch_warnings():
        # CasADi announces a change to NumPy calls on its symbols; scalars mean the same either way.
        warnings.simplefilter("ignore", FutureWarning)
        rates = ca.Function("rates", [x, u], [ca.vertcat(*case.rates(x, u, ()))])
    h = case.dt / case.substeps
    state = x
    for _ in range(case.substeps):
        k1 = rates(state, u)
        k2 = rates(state + h / 2 * k1, u)
        k3 = rates(state + h / 2 * k2, u)
        k4 = rates(state + h * k3, u)
        state = state + h / 6 * (k1 + k4 + 2 * (k2 + k3))
    return scalar_function("f", [x, u], [state])


def _continued_log(distance, delta):
    """log(distance), and below delta its second-order expansion at delta."""
    clipped = ca.if_else(distance > delta, distance, delta)
    shortfall = (distance - clipped) / delta
    return ca.log(clipped) + shortfall - shortfall**2 / 2


def stage_cost(case, x, u):
    """l(x, u), barrier included."""
    cost = half_square(case.Q, x - case.x_ref) + half_square(case.R, u - case.u_ref)
    if case.barrier > 0:
        for i in range(case.nu):
            delta = np.sqrt(case.barrier / case.R[i, i]) / 2
            for bound, side in ((case.u_min[i], 1), (case.u_max[i], -1)):
                if np.isfinite(bound):
                    cost -= case.barrier * _continued_log(side * (u[i] - bound), delta)
    return cost


def pack(vector, symmetric):
    """κ or ω from its vector and its matrix."""
    return ca.vertcat(vector, ca.densify(symmetric).nz[ca.Sparsity.lower(vector.numel()).find()])


def unpack(packed, nx):
    """The vector and the matrix of κ or ω."""
    return packed[:nx], ca.tril2symm(ca.sparsity_cast(packed[nx:], ca.Sparsity.lower(nx)))


def _definite_inverse(size):
    matrix = ca.SX.sym("matrix", size, size)
    inverse = ca.ldl_solve(ca.SX.eye(size), *ca.ldl(matrix, False))
    return scalar_function(f"inverse{size}", [matrix], [ca.densify(inverse)])


class Stages:
    """The stage functions of a case, and those of the two adjoint sweeps."""

    def __init__(self, case):
        self.case = case
        self.size = case.nx + case.nx * (case.nx + 1) // 2
        self._derive_model()
        kappa, omega, a, b = (ca.SX.sym(name, self.size) for name in ("kappa", "omega", "a", "b"))
        u = ca.SX.sym("u", case.nu)

        x, cov = unpack(kappa, case.nx)
        x_next, J = self._linearize(x, u)
        kappa_next = pack(x_next, self._riccati(J[:, : case.nx], cov))
        omega_previous, loss = self._omega(x, u, J, cov, omega)
        terminal = pack(constant(case.P_N) @ (x - case.x_ref), ca.SX(case.P_N))
        self.F = scalar_function("F", [kappa, u], [kappa_next])
        self.G = scalar_function("G", [kappa, omega, u], [omega_previous, loss])
        self.M = scalar_function("M", [kappa], [terminal])

        # a and b are ∂E/∂ω and ∂E/∂κ: the paper's multipliers with the opposite sign.
        a_next = ca.gradient(loss + ca.dot(a, omega_previous), omega)
        lagrangian = loss + ca.dot(a, omega_previous) + ca.dot(b, kappa_next)
        slope = ca.densify(ca.gradient(lagrangian, ca.vertcat(kappa, u)))
        b_last = ca.densify(ca.gradient(ca.dot(a, terminal), kappa))
        self.adjoint_forward = scalar_function("adjoint_forward", [kappa, omega, u, a], [ca.densify(a_next)])
        self.adjoint_terminal = scalar_function("adjoint_terminal", [kappa, a], [b_last])
        self.adjoint_backward = scalar_function(
            "adjoint_backward", [kappa, omega, u, a, b], [slope[: self.size], slope[self.size :]]
        )

    def _derive_model(self):
        case = self.case
        x, u, costate = ca.SX.sym("x", case.nx), ca.SX.sym("u", case.nu), ca.SX.sym("costate", case.nx)
        z = ca.vertcat(x, u)
        x_next = discrete_map(case)(x, u)
        hessian, gradient = ca.hessian(stage_cost(case, x, u) + ca.dot(costate, x_next), z)
        expansion = [gradient[: case.nx], ca.tril(hessian)]
        self._linearize = scalar_function("linearize", [x, u], [x_next, ca.jacobian(x_next, z)])
        self._expand = scalar_function("expand", [x, u, costate], expansion)

    def _riccati(self, A, cov):
        C = constant(self.case.C)
        seen = C @ cov
        innovation = seen @ C.T + constant(self.case.V)
        corrected = cov - seen.T @ (_definite_inverse(C.size1())(innovation) @ seen)
        return A @ corrected @ A.T + constant(self.case.W)

    def _omega(self, x, u, J, cov, omega):
        nx = self.case.nx
        costate, P = unpack(omega, nx)
        costate_previous, curvature = self._expand(x, u, costate)
        H = ca.tril2symm(ca.tril(J.T @ (P @ J)) + curvature)
        Z, X, Y = H[:nx, :nx], H[nx:, :nx], H[nx:, nx:]
        Phi = ca.tril2symm(ca.tril(X.T @ (_definite_inverse(self.case.nu)(Y) @ X)))
        return pack(costate_previous, Z - Phi), ca.dot(Phi, cov) / 2

    def nominal_sweeps(self, kappa0, inputs):
        """Sweeps 1 and 2, on symbols or numbers: the lists κ[0..N] and ω[0..N], and E."""
        kappa = [kappa0]
        for u in inputs:
            kappa.append(self.F(kappa[-1], u))
        omega, loss = [self.M(kappa[-1])], 0
        for k in reversed(range(len(inputs))):
            omega_previous, stage_loss = self.G(kappa[k], omega[0], inputs[k])
            omega.insert(0, omega_previous)
            loss += stage_loss
        return kappa, omega, loss


def four_sweeps(case):
    """Algorithm 1 as one function: (x0, Σ0, u) to (E, σ), with a column of u and σ for each stage."""
    stages = Stages(case)
    x0, cov0 = ca.MX.sym("x0", case.nx), ca.MX.sym("cov0", case.nx, case.nx)
    plan = ca.MX.sym("u", case.nu, case.horizon)
    u = ca.horzsplit(plan)
    kappa, omega, loss = stages.nominal_sweeps(pack(x0, cov0), u)
    a = [ca.MX.zeros(stages.size)]
    for k in range(case.horizon):
        a.append(stages.adjoint_forward(kappa[k], omega[k + 1], u[k], a[k]))
    b, sigma = stages.adjoint_terminal(kappa[-1], a[-1]), [None] * case.horizon
    for k in reversed(range(case.horizon)):
        b, sigma[k] = stages.adjoint_backward(kappa[k], omega[k + 1], u[k], a[k], b)
    return ca.Function(f"four_sweeps_{case.name}", [x0, cov0, plan], [loss, ca.horzcat(*sigma)])


class Yardstick:
    """Algorithm 1 for a case, at its `x0` and `cov0` and these inputs. `run()` is the call to time.

    `loss` and `gradient` hold the last run's E and σ; the constructor runs once. To move to another point,
    write into the arrays `x0`, `cov0` and `u`.
    """

    def __init__(self, case, plan):
        self.x0, self.cov0, self.u = (np.array(a, float, order="C") for a in (case.x0, case.cov0, plan))
        self.gradient = np.zeros_like(self.u)
        self._loss = np.zeros(1)
        self._buffer, self.run = bind(
            compiled(four_sweeps(case)), [self.x0, self.cov0, self.u], [self._loss, self.gradient]
        )
        self.run()

    @property
    def loss(self):
        return float(self._loss[0])
