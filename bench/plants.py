"""The plants on which whole steps are compared with other solvers'. Each function gives a `Task`."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.optimize import root

import srmpc_nb as sr
from bench import cases, masses, problems


class Task(NamedTuple):
    """A problem, the belief that its closed loop starts from, and that loop's length."""

    problem: sr.Problem
    x0: np.ndarray
    cov0: np.ndarray | float
    steps: int
    jumps: tuple = ()  # pairs of a sample and what is added to the state before it
    filter: str | None = None  # with "none", every controller is given the true state


def _of_case(case):
    return Task(problems.from_case(case).replace(barrier=0), case.x0, case.cov0, 200)


def reactor():
    """With plain bounds, since a barrier is no least-squares cost."""
    return _of_case(cases.REACTOR)


def cart_pole():
    return _of_case(cases.CART_POLE)


def quadrotor():
    return _of_case(cases.QUADROTOR)


def tight_masses():
    return Task(masses.problem("tight"), *masses.START, 200)


def robot():
    """Its path runs through three discs, so its plan must pick a side of each."""
    problem, x0, cov0 = problems.robot_among_discs()
    model = sr.Model.from_ode(_rolling, nx=3, nu=2, dt=problem.model.dt)
    return Task(problem.replace(model=model), np.array(x0), cov0, 200)


def _rolling(x, u, p):
    speed, turning = u
    return [speed * np.cos(x[2]), speed * np.sin(x[2]), turning]


BALLS = 3  # between the anchor and the handle
BALL_MASS, SPRING, SLACK_LENGTH = 0.033, 1.0, 0.033
PLACES = 3 * (BALLS + 1)  # the states that are positions: the balls', then the handle's


def _hanging(x, u, p):
    points = [np.zeros(3), *(x[i : i + 3] for i in range(0, PLACES, 3))]
    tensions = []
    for i in range(BALLS + 1):
        link = points[i + 1] - points[i]
        tensions.append(SPRING * (1 - SLACK_LENGTH / np.sqrt(link @ link)) * link)
    weight = np.array([0, 0, cases.GRAVITY])
    accelerations = [(tensions[i + 1] - tensions[i]) / BALL_MASS - weight for i in range(BALLS)]
    return np.concatenate([x[PLACES:], u, *accelerations])


def _hanging_still(handle):
    def state(balls):
        return np.r_[balls, handle, np.zeros(3 * BALLS)]

    sagging = np.linspace(0, handle, BALLS + 2)[1:-1] - [0, 0, 0.5]
    return state(root(lambda balls: _hanging(state(balls), np.zeros(3), ())[PLACES:], sagging.ravel()).x)


def hanging_chain():
    """Wirsching, Bock and Diehl's, with 21 states. Its handle was jerked, and it swings towards a wall."""
    nx = PLACES + 3 * BALLS
    model = sr.Model.from_ode(_hanging, nx=nx, nu=3, dt=0.2, substeps=2)
    x0 = rest = _hanging_still(np.array([6 * SLACK_LENGTH * (BALLS + 1), 0, 0]))
    for _ in range(5):
        x0 = model.step(x0, [-1, 1, 1])
    terminal = np.repeat([2.0, 8.0, 2.0], [3 * BALLS, 3, 3 * BALLS])
    wall = np.r_[np.tile([-np.inf, -0.05, -np.inf], BALLS + 1), np.full(3 * BALLS, -np.inf)]
    costs = {"Q": model.dt * terminal, "R": 0.004, "P_N": terminal, "x_ref": rest}
    limits = {"u_min": -1, "u_max": 1, "x_min": wall, "x_penalty": 200}
    noise = {"C": np.eye(PLACES, nx), "W": np.repeat([1e-7, 1e-4], [PLACES, 3 * BALLS]), "V": 1e-6}
    return Task(sr.Problem(model, horizon=40, **costs, **limits, **noise), x0, 1e-4, 60)


def _flexing(x, u, p):
    """The link's angle and speed, the rotor's, the current, and the current as its sensor has it."""
    link_inertia, rotor_inertia, winding_lag, sensor_lag = 0.25, 0.1, 1e-4, 5e-4
    twist = x[2] - x[0]
    coupling = (30 + 200 * twist**2) * twist + 0.3 * (x[3] - x[1])
    on_link = coupling - 4.9 * np.sin(x[0]) - 0.05 * x[1]
    on_rotor = x[4] - coupling - 0.1 * np.tanh(2 * x[3])
    electrical = [(u[0] - x[3] - x[4]) / winding_lag, (x[4] - x[5]) / sensor_lag]
    return [x[1], on_link / link_inertia, x[3], on_rotor / rotor_inertia, *electrical]


def stiff_joint(**substeps):
    """A flexible joint on a DC motor, whose current settles 500 times in a sample. Its target jumps."""
    model = sr.Model.from_ode(_flexing, nx=6, nu=1, dt=0.05, integrator="implicit", **substeps)
    x_ref = np.zeros((300, 6))
    x_ref[:200, [0, 2]] = np.repeat([1.2, -0.8, 0.5, -1.2], 50)[:, None]
    costs = {"Q": [100, 0.5, 0, 0.05, 0, 1e-3], "R": 0.01, "x_ref": x_ref}
    noise = {"C": np.eye(6)[[0, 2, 5]], "W": [1e-8, 1e-4, 1e-8, 1e-4, 1e-6, 1e-6], "V": 1e-5}
    return Task(sr.Problem(model, horizon=20, u_min=-8, u_max=8, **costs, **noise), np.zeros(6), 1e-4, 200)


def stiff_joint_in_one_step():
    """As the peers integrate it. With `substeps` left out we take four or five, for an error of 0.1%."""
    return stiff_joint(substeps=1)


def pendulums(count):
    """A row of them, tied by torsion springs. Every third has a motor, and every second angle is read."""

    def rates(x, u, p):
        angles, speeds = x[:count], x[count:]
        twists = np.diff(np.concatenate([[0], np.sin(np.diff(angles)), [0]]))
        torques = np.array([0 if i % 3 else u[i // 3] for i in range(count)])
        drag = 0.2 * speeds * np.sqrt(1 + speeds**2)
        return np.concatenate([speeds, 4 * twists - 9 * np.sin(angles) - drag + torques])

    model = sr.Model.from_ode(rates, nx=2 * count, nu=-(-count // 3), dt=0.05, substeps=1)
    noise = {"C": np.eye(count, 2 * count)[::2], "W": np.repeat([1e-6, 1e-3], count), "V": 1e-4}
    problem = sr.Problem(model, horizon=25, Q=np.repeat([5, 0.5], count), R=0.05, u_min=-4, u_max=4, **noise)
    return Task(problem, np.r_[np.linspace(-1, 1, count), np.zeros(count)], 1e-3, 200)


def kicked_masses(count, horizon, penalty):
    """Every 25 samples all get a kick, which throws them far beyond their soft bounds."""
    (A, _, forces), room, rng = (
        masses.sampled(count),
        np.repeat([0.2, np.inf], count),
        np.random.default_rng(0),
    )
    B = forces[:, 0 : count - 1 : 2] - forces[:, 1::2]
    model = sr.Model.from_map(lambda x, u, p: A @ x + B @ u, nx=len(A), nu=B.shape[1])
    limits = {"u_min": -0.5, "u_max": 0.5, "x_min": -room, "x_max": room, "x_penalty": penalty}
    problem = sr.Problem(model, horizon=horizon, Q=1, R=1, W=1e-3 * forces @ forces.T, V=1e-6, **limits)
    kicks = tuple((sample, forces @ rng.uniform(-1.5, 1.5, count)) for sample in range(5, 400, 25))
    return Task(problem, np.zeros(len(A)), 1e-6, 400, kicks, "none")


def linear_quadrotor():
    """The quadrotor about its hover, with 9 stages. Its target moves twice, and its rotors then saturate.

    The state counts from the target. The terminal cost is the LQR's, since TinyMPC can have no other.
    """
    case = cases.QUADROTOR
    A, B = problems.from_case(case).model.linearize(case.x_ref, case.u_ref)
    costs = {"Q": case.Q, "R": case.R, "P_N": solve_discrete_are(A, B, case.Q, case.R)}
    limits = {"u_min": case.u_min - case.u_ref, "u_max": case.u_max - case.u_ref}
    noise = {"W": np.repeat([1e-6, 1e-4], 6), "V": 1e-6}
    problem = sr.Problem(sr.Model.from_linear(A, B, dt=case.dt), horizon=9, **costs, **limits, **noise)
    moves = {10: [1, -1, 2], 60: [-2, 0.5, -1.5]}
    jumps = tuple((sample, np.r_[move, np.zeros(9)]) for sample, move in moves.items())
    return Task(problem, case.x_ref, 0, 110, jumps, "none")


def bounded_quadrotor():
    """The same, with hard bounds on its roll, its pitch and its rate of climb, which each move meets."""
    task, room = linear_quadrotor(), np.full(12, np.inf)
    room[[3, 4, 8]] = 0.25, 0.25, 1
    return task._replace(problem=task.problem.replace(x_min=-room, x_max=room))


TASKS = {
    make.__name__: make
    for make in (
        reactor,
        cart_pole,
        quadrotor,
        tight_masses,
        robot,
        hanging_chain,
        stiff_joint,
        stiff_joint_in_one_step,
    )
}
LINEAR_TASKS = {make.__name__: make for make in (linear_quadrotor, bounded_quadrotor)}
