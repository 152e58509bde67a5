"""Models that several test files share. Each new shape costs a compile, so they vary by parameters."""

import functools

import numpy as np

import srmpc_nb as sr

REACTOR_START = np.array([1.0, 5.0, 0.0]), np.zeros((3, 3))
LAMP_START = np.zeros(2), np.diag([0, 0.1])
STARTS = {
    "reactor": REACTOR_START,
    "lamp": LAMP_START,
    "cart_pole": ([0, np.pi, 0, 0], 1e-4),
    "jacketed_reactor": ([0.8, 0.5, 134.14, 130], 0.01),
    "tclab": ([21] * 4, 1),
}
EVERY_START = STARTS | {
    "tclab_fitted": ([21] * 4, 1),
    "light_and_dark": ([0, 0], 0.1),
    "room": ([21, 19], [0.01, 0.25]),
    "wall": ([4, 2, np.pi], [0.01, 0.01, (np.pi / 100) ** 2]),
}
BACK_ENDS = ["quadprog", "riccati"]
OBJECTIVES = ["self-reflective", "nominal"]


def reactor_rates(x, u, p, m=np):
    D, k1, k2, k3, k4, k5 = (p[i] for i in range(6))
    return [
        -(D + k1) * x[0] - k2 * x[1] * x[2] + u[0],
        -D * x[1] - k3 * x[1] * x[2] + k4 * x[0] + u[1],
        -D * x[2] - k5 * x[1] * x[2] + u[2],
    ]


def lamp_rates(x, u, p, m=np):
    return [-x[0] + x[1] * u[1], u[0] - p[0] * x[1]]


@functools.cache
def scalar_model():
    return sr.Model.from_map(lambda x, u, p: [p[0] * x[0] + u[0]], nx=1, nu=1, params={"a": 0.9})


def scalar_problem(**changes):
    return sr.Problem(scalar_model(), **{"horizon": 10, "Q": 1, "R": 1, "W": 0.01, "V": 0.01} | changes)


@functools.cache
def _linear_model():
    def step(x, u, p):
        return p[:4].reshape(2, 2) @ x + p[4:].reshape(2, 2) @ u

    return sr.Model.from_map(step, nx=2, nu=2, params={f"p{i}": 0.0 for i in range(8)})


def linear_problem(A, B, **changes):
    """Two states and two inputs, both measured, compiled with rate terms."""
    model = _linear_model().with_params({f"p{i}": value for i, value in enumerate(np.r_[A, B].ravel())})
    return sr.Problem(model, **{"horizon": 12, "Q": 1, "R": 1, "R_du": 0, "W": 1e-4, "V": 1e-4} | changes)


def hidden_load(**changes):
    def rates(x, u, p):
        return [-x[0] + p[0] - u[0], -x[1] + p[0] * u[1]]

    model = sr.Model.from_ode(rates, nx=2, nu=2, dt=0.5, params={"theta": 1.0})
    settings = {
        "Q": [1, 0],
        "R": [0.01, 1],
        "u_ref": [1, 0],
        "u_min": [-5, -1],
        "u_max": [5, 1],
        "C": [[0, 1]],
    }
    settings |= {"W": 1e-6, "V": 1e-4, "estimate": {"theta": sr.Estimate(0.1, 1e-3)}}
    return sr.Problem(model, horizon=15, **settings | changes)


def random_weight(rng, size, scale=1.0):
    root = rng.normal(size=(size, size))
    return scale * (root @ root.T / size + 0.5 * np.eye(size))


def twisted_rates(x, u, p, m=np):
    """Every derivative up to the third is non-zero, in states, inputs and parameters."""
    return [
        -p[0] * x[0] + p[1] * m.sin(x[1] + p[2] * u[0]) + u[0],
        -x[1] + p[3] * m.tanh(x[0] * x[1]) + u[1] * m.exp(p[4] * x[0]),
    ]


def twisted_measure(x, u, p, m=np):
    return [x[0] + p[5] * x[1] * u[0] + p[1] * x[1] ** 2, m.sin(x[1]) * (1 + p[4] * u[1] ** 2)]


@functools.cache
def _twisted_model(integrator):
    params = {f"p{i}": 0.3 for i in range(6)}
    options = {"dt": 0.3, "integrator": integrator, "measure": twisted_measure, "params": params}
    return sr.Model.from_ode(twisted_rates, nx=2, nu=2, substeps=2 if integrator == "rk4" else 1, **options)


def twisted_problem(rng, integrator="rk4", **changes):
    """Random, with full matrices, two input-dependent sensors, a learnt parameter and rate terms."""
    model = _twisted_model(integrator).with_params({f"p{i}": rng.uniform(0.1, 0.5) for i in range(6)})
    scales = {"Q": 1, "P_N": 1, "R": 2, "R_du": 1, "W": 0.01, "V": 0.01}
    settings = {name: random_weight(rng, 2, scale) for name, scale in scales.items()}
    settings |= {"horizon": 6, "x_ref": rng.normal(0, 0.2, 2), "u_ref": rng.normal(0, 0.2, 2)}
    return sr.Problem(model, estimate={"p1": sr.Estimate(0.05, 1e-3)}, **settings | changes)


def everything_on(**changes):
    """Every kind of cost, limit and preview at once, and all of them in play."""
    samples = np.arange(40)
    settings = {
        "cost": lambda x, u, p: p["p3"] * u[0] + 0.2 * np.cosh(x[0] - p["p1"] * u[1]),
        "terminal_cost": lambda x, p: 0.3 * np.exp(x[0] * p["p1"]) + x[1] ** 4,
        "outputs": lambda x, u, p: [np.sin(x[0]) + p["p1"] * x[1], x[1] * u[0] + p["p5"]],
        "output_weight": [[1, 0.2], [0.2, 0.5]],
        "output_ref": 0.3 * np.c_[np.sin(samples / 3), np.cos(samples / 5)],
        "x_ref": np.c_[1 + 0.1 * np.sin(samples), np.full(40, 2 * np.pi - 1)],
        "u_ref": 0.05 * np.c_[np.cos(samples), np.sin(samples)][:25],
        "angle_states": [1],
        "forecast": {"p3": 0.3 + 0.2 * np.sin(samples / 2), "p5": 0.2 + 0.01 * samples[:12]},
        "constraints": [
            sr.Constraint(lambda x, u, p: u[0] ** 2 + u[1] ** 2, upper=0.1, name="circle"),
            sr.Constraint(
                lambda x, u, p: [x[0] * x[1], x[0] - p["p3"]],
                [-0.02, -1],
                [1, -0.1],
                penalty=5,
                linear_penalty=0.5,
            ),
            sr.Constraint(lambda x, u, p: x[0] + x[1], lower=-0.1, terminal=True, name="end"),
        ],
        **{"du_max": 0.1, "u_max": 0.25, "x_max": 0.9, "barrier": 1e-3, "input_delay": 1},
    }
    return twisted_problem(np.random.default_rng(0), **settings | changes)


def noisy_everything(**changes):
    def W(x, u, p):
        return [
            [0.002 + 0.01 * u[0] ** 2, 0.001 * np.sin(x[1])],
            [0.001 * np.sin(x[1]), 0.002 * np.cosh(x[0])],
        ]

    def V(x, u, p):
        return [0.01 * np.exp(x[0] * u[1]), 0.01 + 0.02 * (x[1] - p["p1"]) ** 2 + 0.05 * u[0] ** 2]

    return everything_on(W=W, V=V, **changes)


def close_loop(controller, x, steps, *, rng=None, corrupt=None, plant=None):
    """A loop in which a test can tamper with the readings. Returns states, inputs and flags."""
    problem, log = controller.problem, []
    for k in range(steps):
        controller.prepare()
        y = problem.C @ x + (rng.normal(0, np.sqrt(np.diag(problem.V))) if rng else 0)
        u = controller.feedback(corrupt(k, y) if corrupt else y)
        log.append((x, u, int(controller.status)))
        x = (plant or problem.model).step(x, u) + (rng.normal(0, np.sqrt(np.diag(problem.W))) if rng else 0)
    return tuple(np.array(column) for column in zip(*log, strict=True))


@functools.cache
def _linear_ode(integrator, substeps):
    def rates(x, u, p):
        return p["A"].reshape(2, 2) @ x + p["B"] * u[0]

    options = {"integrator": integrator, "substeps": substeps, "params": {"A": [0] * 4, "B": [0, 0]}}
    return sr.Model.from_ode(rates, nx=2, nu=1, dt=1, **options)


def linear_ode(A, B, integrator="rk4", substeps=None):
    """Two states and one input, with time counted in samples."""
    return _linear_ode(integrator, substeps).with_params(A=np.ravel(A), B=B)


def scipy_step(rates, x, u, p, dt):
    from scipy.integrate import solve_ivp

    return solve_ivp(lambda t, x: rates(x, u, p), (0, dt), x, "LSODA", rtol=1e-10, atol=1e-13).y[:, -1]
