"""The plants and costs on which the library, the yardstick and the peers are timed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

GRAVITY = 9.81


@dataclass(frozen=True, kw_only=True, eq=False)
class Case:
    """One problem as plain data. Matrices are full, and a missing bound is ±inf.

    `rates(x, u, p)` works on scalars only, so that any tracer can run it. It ignores `p`.
    """

    name: str
    rates: Callable
    nx: int
    nu: int
    dt: float
    substeps: int
    horizon: int
    Q: np.ndarray
    R: np.ndarray
    P_N: np.ndarray
    W: np.ndarray
    V: np.ndarray
    C: np.ndarray
    x_ref: np.ndarray
    u_ref: np.ndarray
    u_min: np.ndarray
    u_max: np.ndarray
    barrier: float
    x0: np.ndarray
    cov0: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class ProcessCase(Case):
    """A case with a cost on input changes and soft upper bounds on its states, for closed loops only."""

    R_du: np.ndarray
    x_max: np.ndarray
    x_penalty: float


def reactor_rates(x, u, p):
    """Three concentrations, each with a feed (Feng and Houska, section 5)."""
    reaction = x[1] * x[2]
    return [
        u[0] - 0.6 * x[0] - 0.5 * reaction,
        u[1] - 0.1 * x[1] - 0.1 * reaction + 0.5 * x[0],
        u[2] - 0.1 * x[2] - 0.1 * reaction,
    ]


REACTOR = Case(
    name="reactor",
    rates=reactor_rates,
    nx=3,
    nu=3,
    dt=0.5,
    substeps=2,
    horizon=20,
    Q=np.eye(3),
    R=np.diag([1.0, 1.0, 100.0]),
    P_N=np.eye(3),
    W=np.diag([0.0, 0.64, 0.0]),
    V=np.array([[2.5e-5]]),
    C=np.eye(1, 3),
    x_ref=np.array([1.0, 5.0, 0.0]),
    u_ref=np.array([0.6, 0.0, 0.0]),
    u_min=np.array([0.0, -1.0, 0.0]),
    u_max=np.full(3, np.inf),
    barrier=1e-3,
    x0=np.array([1.0, 5.0, 0.0]),
    cov0=np.zeros((3, 3)),
)


def cart_pole_rates(x, u, p):
    """Position, angle from upright, and their rates; the input is the force on the cart."""
    cart_mass, bob_mass, length = 1.0, 0.1, 0.8
    sin, cos = np.sin(x[1]), np.cos(x[1])
    inertia = cart_mass + bob_mass * sin * sin
    push = u[0] - bob_mass * length * x[3] * x[3] * sin
    return [
        x[2],
        x[3],
        (push + bob_mass * GRAVITY * sin * cos) / inertia,
        (push * cos + (cart_mass + bob_mass) * GRAVITY * sin) / (length * inertia),
    ]


CART_POLE = Case(
    name="cart_pole",
    rates=cart_pole_rates,
    nx=4,
    nu=1,
    dt=0.02,
    substeps=1,
    horizon=40,
    Q=0.02 * np.diag([2e3, 2e3, 0.02, 0.02]),
    R=np.array([[4e-4]]),
    P_N=np.diag([2e3, 2e3, 0.02, 0.02]),
    W=np.diag([0.0, 0.0, 1e-4, 1e-4]),
    V=1e-6 * np.eye(2),
    C=np.eye(2, 4),
    x_ref=np.zeros(4),
    u_ref=np.zeros(1),
    u_min=np.array([-80.0]),
    u_max=np.array([80.0]),
    barrier=0.0,
    x0=np.array([0.0, 0.02, 0.0, 0.0]),
    cov0=1e-4 * np.eye(4),
)

QUADROTOR_MASS = 1.0


def quadrotor_rates(x, u, p):
    """Position, roll-pitch-yaw, world velocity and body rates; the inputs are four rotor thrusts."""
    arm, torque_per_thrust, drag = 0.2, 0.02, 0.1
    inertia_x, inertia_y, inertia_z = 0.01, 0.012, 0.02
    sin_roll, sin_pitch, sin_yaw = np.sin(x[3]), np.sin(x[4]), np.sin(x[5])
    cos_roll, cos_pitch, cos_yaw = np.cos(x[3]), np.cos(x[4]), np.cos(x[5])
    spin_x, spin_y, spin_z = x[9], x[10], x[11]
    lift = (u[0] + u[1] + u[2] + u[3]) / QUADROTOR_MASS
    yaw_rate = (spin_y * sin_roll + spin_z * cos_roll) / cos_pitch
    return [
        x[6],
        x[7],
        x[8],
        spin_x + yaw_rate * sin_pitch,
        spin_y * cos_roll - spin_z * sin_roll,
        yaw_rate,
        lift * (cos_roll * sin_pitch * cos_yaw + sin_roll * sin_yaw) - drag * x[6],
        lift * (cos_roll * sin_pitch * sin_yaw - sin_roll * cos_yaw) - drag * x[7],
        lift * cos_roll * cos_pitch - GRAVITY - drag * x[8],
        (arm * (u[1] - u[3]) + (inertia_y - inertia_z) * spin_y * spin_z) / inertia_x,
        (arm * (u[2] - u[0]) + (inertia_z - inertia_x) * spin_z * spin_x) / inertia_y,
        (torque_per_thrust * (u[0] - u[1] + u[2] - u[3]) + (inertia_x - inertia_y) * spin_x * spin_y)
        / inertia_z,
    ]


HOVER_THRUST = np.full(4, QUADROTOR_MASS * GRAVITY / 4)

QUADROTOR = Case(
    name="quadrotor",
    rates=quadrotor_rates,
    nx=12,
    nu=4,
    dt=0.05,
    substeps=1,
    horizon=20,
    Q=np.diag(np.repeat([10.0, 5.0, 1.0, 0.1], 3)),
    R=np.eye(4),
    P_N=np.diag(np.repeat([20.0, 10.0, 2.0, 0.2], 3)),
    W=np.diag(np.repeat([1e-6, 1e-6, 1e-3, 1e-3], 3)),
    V=1e-4 * np.eye(6),
    C=np.eye(6, 12),
    x_ref=np.zeros(12),
    u_ref=HOVER_THRUST,
    u_min=np.zeros(4),
    u_max=np.full(4, 6.0),
    barrier=0.0,
    x0=np.array([0.1, -0.1, 0.05, 0.02, -0.02, 0.05, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]),
    cov0=1e-3 * np.eye(12),
)


def chain_rates(x, u, p):
    """Displacements, then velocities, of unit masses on a line. The first is tied to a wall."""
    stiffness, hardening, damping, masses = 4.0, 2.0, 0.2, x.shape[0] // 2
    position = [0.0] + [x[i] for i in range(masses)]
    velocity = [0.0] + [x[masses + i] for i in range(masses)]
    tension = []
    for i in range(masses):
        stretch, slip = position[i + 1] - position[i], velocity[i + 1] - velocity[i]
        tension.append((stiffness + hardening * stretch * stretch) * stretch + damping * slip)
    force = [tension[i + 1] - tension[i] for i in range(masses - 1)] + [-tension[-1]]
    for channel, mass in enumerate((0, masses // 2, masses - 1)):
        force[mass] = force[mass] + u[channel]
    return velocity[1:] + force


def _chain(name, masses, measured):
    return Case(
        name=name,
        rates=chain_rates,
        nx=2 * masses,
        nu=3,
        dt=0.1,
        substeps=1,
        horizon=20,
        Q=np.diag(np.repeat([1.0, 0.1], masses)),
        R=0.1 * np.eye(3),
        P_N=np.diag(np.repeat([2.0, 0.2], masses)),
        W=np.diag(np.repeat([1e-6, 1e-3], masses)),
        V=1e-4 * np.eye(len(measured)),
        C=np.eye(2 * masses)[measured],
        x_ref=np.zeros(2 * masses),
        u_ref=np.zeros(3),
        u_min=np.full(3, -2.0),
        u_max=np.full(3, 2.0),
        barrier=0.0,
        x0=np.concatenate([0.2 * np.sin(0.7 * np.arange(1, masses + 1)), np.zeros(masses)]),
        cov0=1e-3 * np.eye(2 * masses),
    )


CHAIN, SHORT_CHAIN = _chain("chain", 15, [2, 6, 10, 14]), _chain("short_chain", 5, [1, 2, 3, 4])


def jacketed_reactor_rates(x, u, p):
    """c_A, c_B, T_R and T_K under a feed and a cooling power. The figures are those of do-mpc's CSTR."""
    c_a, c_b, reactor, jacket = x[0], x[1], x[2], x[3]
    feed, cooling = u[0], u[1]
    heat_capacity, conductance = 0.9342 * 3.01, 866.88
    kelvin = reactor + 273.15
    k1 = 1.287e12 * np.exp(-9758.3 / kelvin)
    side_reaction = 9.043e9 * np.exp(-8560.0 / kelvin) * c_a * c_a
    released = 41.85 * side_reaction + k1 * (11.0 * c_b - 4.2 * c_a)
    to_jacket = conductance * (reactor - jacket)
    return [
        feed * (5.1 - c_a) - k1 * c_a - side_reaction,
        k1 * (c_a - c_b) - feed * c_b,
        feed * (130.0 - reactor) + (released - to_jacket / 10.01) / heat_capacity,
        (cooling + to_jacket) / 10.0,
    ]


JACKETED_REACTOR = ProcessCase(
    name="jacketed_reactor",
    rates=jacketed_reactor_rates,
    nx=4,
    nu=2,
    dt=0.005,
    substeps=2,
    horizon=20,
    Q=np.diag([0.0, 2.0, 0.0, 0.0]),
    R=np.zeros((2, 2)),
    P_N=np.diag([0.0, 2.0, 0.0, 0.0]),
    W=np.diag([1e-5, 1e-5, 1e-3, 1e-3]),
    V=0.01 * np.eye(2),
    C=np.eye(4)[2:],
    x_ref=np.array([0.0, 0.6, 0.0, 0.0]),
    u_ref=np.array([5.0, 0.0]),
    u_min=np.array([5.0, -8500.0]),
    u_max=np.array([100.0, 0.0]),
    barrier=0.0,
    x0=np.array([0.8, 0.5, 134.14, 130.0]),
    cov0=np.zeros((4, 4)),
    R_du=np.diag([2e-5, 5e-10]),
    x_max=np.array([np.inf, np.inf, 140.0, np.inf]),
    x_penalty=100.0,
)
