"""TinyMPC's ADMM on a linear problem that regulates to 0, and the set-ups that are worth trying.

It is the version whose matrices have fixed sizes, as on TinyMPC's boards; later ones allocate in each solve.
TINYMPC_DIR holds a folder for each target, `host` and `cortex-m4f`, with `libtinympc.a` and `include`.
"""

import ctypes
import functools
import itertools
import os
from pathlib import Path

import numpy as np
from scipy.linalg import solve_discrete_are

from bench.peers import native

DRIVER = Path(__file__).with_name("tinympc_step.cpp")
ALIGNMENT = 64  # the most that Eigen asks for
NEVER = 10**6  # iterations between its tests for convergence


def missing(target="host"):
    if "TINYMPC_DIR" not in os.environ or not Path(built(target)[1]).exists():
        return f"TINYMPC_DIR does not name a folder with {target}/libtinympc.a"
    return None


def built(target):
    """The compiler's option for its headers, and its library."""
    folder = Path(os.environ["TINYMPC_DIR"], target)
    return f"-isystem{folder / 'include'}", str(folder / "libtinympc.a")


def families(problem):
    """One for each ρ and scaling, since the iterations that are needed depend on those."""
    limits = {
        "iterations": (200, 100, 70, 50, 40, 30, 25, 20, 16, 13, 10, 8, 6, 5, 4, 3, 2, 1),
        "tol": (1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1),
        "check_every": (1, 2, 5, NEVER),
    }
    scalings = [{}] if problem.x_min is None else [{"bounds_at": (size,)} for size in (1, 2, 3, 5, 7, 10, 15)]
    for rho, scaling in itertools.product((0.01, 0.03, 0.1, 0.2, 0.5, 1, 2, 5), scalings):
        yield {"rho": (rho,), **scaling, **limits}


def data(problem, setup):
    """The settings, the Riccati solution that it caches, the problem and the states' scales, by columns.

    It has one ρ for all rows, and converges far sooner if the bounded states are scaled up.
    """
    nx, nu, rho = problem.model.nx, problem.model.nu, setup["rho"]
    assert not problem.x_ref.any() and not problem.u_ref.any() and problem.x_penalty is None
    bounded = problem.x_min is not None
    room = np.array([problem.x_min, problem.x_max]) if bounded else np.outer([-np.inf, np.inf], np.ones(nx))
    size = np.abs(room).min(axis=0)
    scale = np.where(np.isfinite(size), setup.get("bounds_at", 1) / size, 1)
    A, B = problem.model.linearize(np.zeros(nx), np.zeros(nu))
    A, B = scale[:, None] * A / scale, scale[:, None] * B
    weights = np.diag(problem.Q) / scale**2, np.diag(problem.R)
    Q, R = (np.diag(weight + rho) for weight in weights)
    P = solve_discrete_are(A, B, Q, R)
    inverse = np.linalg.inv(R + B.T @ P @ B)
    K = inverse @ B.T @ P @ A
    settings = rho, setup["tol"], setup["iterations"], setup["check_every"], bounded
    cached = K, P, inverse, (A - B @ K).T
    parts = settings, *cached, A, B, *weights, problem.u_min, problem.u_max, *(scale * room), scale
    return np.concatenate([np.ravel(part, order="F") for part in parts], dtype=np.float32)


@functools.cache
def _driver():
    driver = native.driver("g++", DRIVER.name, "-DON_HOST", *built("host"))
    driver.peer_timed_step.restype = ctypes.c_double
    return driver


class Solver:
    def __init__(self, task, setup):
        model = task.problem.model
        self._driver = _driver()
        sizes = tuple((ctypes.c_int * 3).in_dll(self._driver, "peer_sizes"))
        assert sizes == (model.nx, model.nu, task.problem.horizon), f"TinyMPC was built for the sizes {sizes}"
        self._memory = ctypes.create_string_buffer(self._driver.peer_bytes() + ALIGNMENT)
        self._state = ctypes.c_void_p(-(-ctypes.addressof(self._memory) // ALIGNMENT) * ALIGNMENT)
        self._x, self._u = np.zeros(model.nx, np.float32), np.zeros(model.nu, np.float32)
        self._arguments = self._state, native.address(self._x), native.address(self._u)
        numbers = data(task.problem, setup)
        self._driver.peer_start(self._state, native.address(numbers))

    def step(self, x):
        """The input, and the nanoseconds that it took."""
        self._x[:] = x
        return self._u, self._driver.peer_timed_step(*self._arguments)

    def close(self):
        pass
