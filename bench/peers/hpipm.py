"""HPIPM, from the library in CasADi's wheel, on the stage QP of a linear problem that regulates to 0."""

import ctypes
import functools
import re
from pathlib import Path
from time import perf_counter_ns

import casadi
import numpy as np

WHEEL = Path(casadi.__file__).parent
SPEED = 1  # of enum hpipm_mode
MOST_ITERATIONS = 50  # the mode's own 15 would leave some QPs unsolved


@functools.cache
def _library():
    return ctypes.CDLL(str(WHEEL / "libhpipm.so"))


def blasfeo_target():
    """Which kernels HPIPM runs on. Generic ones are plain C, and slower than a build for the processor."""
    return re.search(r"#define TARGET_(\w+)", (WHEEL / "include" / "blasfeo_target.h").read_text())[1].lower()


def _call(name, *arguments, returns=None):
    function = getattr(_library(), f"d_ocp_qp_{name}")
    function.restype = returns
    return function(*(each.ctypes if isinstance(each, np.ndarray) else each for each in arguments))


class Hpipm:
    """The first state is eliminated, so it changes only the first stage's offset."""

    ACCURACY = 1e-3  # of the inputs; a weakly active row is off by about the root of its tolerance, 1e-8

    def __init__(self, problem):
        started = perf_counter_ns()
        nx, nu, N = problem.model.nx, problem.model.nu, problem.horizon
        self._A, B = problem.model.linearize(np.zeros(nx), np.zeros(nu))
        self._shape, self._memory = (N, nu), []
        soft = np.flatnonzero(np.isfinite(problem.x_max)) if problem.x_penalty is not None else []

        dim = self._create("dim", N)
        for k in range(N + 1):
            states, inputs = k > 0, k < N
            sizes = {"nx": nx * states, "nu": nu * inputs, "nbu": nu * inputs}
            for name, size in (sizes | dict.fromkeys(("nbx", "ns"), len(soft) * states)).items():
                _call("dim_set", name.encode(), k, size, dim)
        self._qp, self._solution = self._create("", dim), self._create("sol", dim)
        for k in range(N + 1):
            if k < N:
                self._set(k, B=B, R=problem.R, idxbu=range(nu), lbu=problem.u_min, ubu=problem.u_max)
            if 0 < k < N:
                self._set(k, A=self._A)
            if k > 0:
                self._set(k, Q=problem.Q if k < N else problem.P_N)
            if k > 0 and len(soft):
                self._set(k, idxbx=soft, lbx=problem.x_min[soft], ubx=problem.x_max[soft])
                self._set(k, idxs=nu * (k < N) + np.arange(len(soft)))
                self._set(k, Zl=problem.x_penalty[soft], Zu=problem.x_penalty[soft])
                # A purely quadratic slack needs no bound, and one would be degenerate wherever it is 0.
                self._set(k, lls_mask=np.zeros(len(soft)), lus_mask=np.zeros(len(soft)))

        options = self._create("ipm_arg", dim)
        _call("ipm_arg_set_default", SPEED, options)
        _call("ipm_arg_set", b"iter_max", np.array([MOST_ITERATIONS], np.intc), options)
        self._work = self._create("ipm_ws", dim, options)
        self._solve = _library().d_ocp_qp_ipm_solve
        self._solve.restype = None
        self._arguments = self._qp, self._solution, options, self._work
        self.setup_ns = perf_counter_ns() - started

    def _create(self, kind, *arguments):
        """One of HPIPM's structures, in memory that lasts as long as this object."""
        prefix = f"{kind}_" if kind else ""
        sizes = (
            _call(f"{prefix}strsize", returns=ctypes.c_size_t),
            _call(f"{prefix}memsize", *arguments, returns=ctypes.c_size_t),
        )
        structure, memory = blocks = [(ctypes.c_double * (size // 8 + 1))() for size in sizes]
        self._memory += blocks
        _call(f"{prefix}create", *arguments, structure, memory)
        return structure

    def _set(self, stage, **fields):
        for name, value in fields.items():
            array = np.array(value, np.intc if name.startswith("idx") else float, order="F")
            _call("set", name.encode(), stage, array, self._qp)

    def solve(self, x):
        """Nanoseconds of the one call of its solver, and of setting the offset from Python."""
        offset, status = self._A @ x, np.zeros(1, np.intc)
        start = perf_counter_ns()
        self._set(0, b=offset)
        loaded = perf_counter_ns()
        self._solve(*self._arguments)
        solved = perf_counter_ns()
        _call("ipm_get_status", self._work, status)
        assert status[0] == 0, f"HPIPM ended with {status[0]}"
        return solved - loaded, loaded - start

    def plan_u(self):
        plan = np.empty(self._shape)
        for k, row in enumerate(plan):
            _call("sol_get_u", k, self._solution, row)
        return plan
