"""acados' real-time iteration with a Gauss-Newton Hessian, and the set-ups that are worth trying.

ACADOS_SOURCE_DIR names an installed build with shared libraries. DAQP is tried if that has it.
"""

import ctypes
import functools
import importlib.util
import json
import os
from ctypes import byref, c_bool, c_double, c_int, c_void_p
from pathlib import Path

import numpy as np

from bench.peers import native, symbolic

FIRST_ITERATIONS = 50  # untimed, as our constructor's solve is
PARTIAL, HPIPM = "PARTIAL_CONDENSING_HPIPM", "FULL_CONDENSING_HPIPM"


def _root():
    return Path(os.environ["ACADOS_SOURCE_DIR"])


def missing():
    if "ACADOS_SOURCE_DIR" not in os.environ or not (_root() / "lib" / "libacados.so").exists():
        return "ACADOS_SOURCE_DIR does not name a build of acados"
    if not importlib.util.find_spec("acados_template"):
        return "its Python package, acados_template, is not installed"
    return None


def _optional_libraries():
    linked = json.loads((_root() / "lib" / "link_libs.json").read_text())
    return [option[2:] for option in linked.values() if option.startswith("-l")]


def families(problem):
    """For each QP solver, the values of each option. The search starts from the first of each."""
    N, model = problem.horizon, problem.model
    shared = {"iterations": (1, 2, 3), "shift": (True, False), "square_root": (True, False)}
    shared["integrator"] = {"map": ("DISCRETE",), "rk4": ("DISCRETE", "ERK"), "implicit": ("IRK",)}[
        model.integrator
    ]
    if model.integrator == "implicit":
        shared |= {"substeps": (1, 2), "newton": (3, 2, 1), "reuse_jacobian": (True, False)}
    if problem.constraints:
        shared["slack"] = (False, True)
    interior = {
        "mode": ("SPEED", "SPEED_ABS", "BALANCE"),
        "warm": (0, 2, 3),
        "tol": (1e-4, 1e-6, 1e-2, 0.1, 1),
    }
    blocks = tuple(dict.fromkeys(max(1, N // size) for size in (4, 1, 2, 7, 10, 20)))
    yield {"qp": (PARTIAL,), "blocks": blocks, **interior, **shared}
    yield {"qp": (HPIPM,), **interior, **shared}
    if "daqp" in _optional_libraries():  # its hot start, 2, keeps the first factors
        yield {"qp": ("FULL_CONDENSING_DAQP",), "warm": (2, 1), **shared}


@functools.cache
def _libraries():
    """Loaded by their paths, since CasADi ships others of the same names."""
    lib, include = _root() / "lib", _root() / "include"
    for name in ("blasfeo", "hpipm", *_optional_libraries(), "acados"):
        acados = ctypes.CDLL(str(lib / f"lib{name}.so"))
    headers = [f"-I{include / part}" for part in ("", "blasfeo/include", "hpipm/include")]
    driver = native.driver("gcc", "acados_step.c", *headers, f"-L{lib}", "-lacados")
    driver.step.restype, acados.ocp_nlp_solver_create.restype = c_double, c_void_p
    return acados, driver


class _Peer(ctypes.Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("config", "dims", "nlp_in", "out", "solver")),
        *((name, c_int) for name in ("horizon", "nx", "nu")),
    )


class Solver:
    def __init__(self, task, setup):
        from bench.peers.acados_ocp import generated  # needs acados

        problem, self._setup = task.problem, setup
        N, nx, nu = problem.horizon, problem.model.nx, problem.model.nu
        self._acados, self._driver = _libraries()
        self._name, path = generated(problem, setup["qp"], setup["integrator"], setup.get("slack", False))
        self._generated, self._capsule = ctypes.CDLL(str(path)), None
        self._capsule = self._call("create_capsule")
        self._call("create")
        config, dims, nlp_in, out, opts = (
            self._call(f"get_nlp_{part}") for part in ("config", "dims", "in", "out", "opts")
        )
        self._set_options(config, opts, N)
        # Some options change the sizes in a solver's memory, so it is made anew.
        self._solver = c_void_p(self._acados.ocp_nlp_solver_create(config, dims, opts, nlp_in))
        self._acados.ocp_nlp_precompute(self._solver, nlp_in, out)
        self._peer = _Peer(config, dims, nlp_in, out, self._solver, N, nx, nu)

        self._references = symbolic.references(problem, task.steps + N + 1)
        self._moves = np.ptp(self._references, axis=0).any()
        self._sample, self._x, self._u = 0, np.array(task.x0, float), np.zeros(nu)
        guess = {b"x": np.tile(self._x, N + 1), b"u": self._references[:N, nx:].ravel().copy()}
        for field, values in guess.items():
            self._acados.ocp_nlp_set_all(self._solver, nlp_in, out, field, native.address(values))
        self._run(True, False, FIRST_ITERATIONS)

    def _call(self, name):
        function = getattr(self._generated, f"{self._name}_acados_{name}")
        function.restype = c_void_p
        return c_void_p(function(self._capsule))

    def _set_options(self, config, opts, N):
        setup = self._setup
        put = functools.partial(self._acados.ocp_nlp_solver_opts_set, config, opts)
        if "mode" in setup:  # first, since it resets the others
            put(b"qp_hpipm_mode", setup["mode"].encode())
            for residual in ("stat", "eq", "ineq", "comp"):
                put(f"qp_tol_{residual}".encode(), byref(c_double(setup["tol"])))
        whole = {"qp_warm_start": setup["warm"], "qp_iter_max": 50 if "mode" in setup else 1000}
        whole["qp_cond_ric_alg"] = setup["square_root"]
        if "blocks" in setup:
            whole |= {"qp_cond_N": setup["blocks"], "qp_ric_alg": setup["square_root"]}
        for name, value in whole.items():
            put(name.encode(), byref(c_int(value)))
        if setup["integrator"] == "IRK":
            values = c_int(setup["substeps"]), c_int(setup["newton"]), c_bool(setup["reuse_jacobian"])
            for name, value in zip((b"num_steps", b"newton_iter", b"jac_reuse"), values, strict=True):
                for k in range(N):
                    self._acados.ocp_nlp_solver_opts_set_at_stage(
                        config, opts, k, b"dynamics_" + name, byref(value)
                    )

    def _run(self, new_references, shifts, iterations):
        references = native.address(self._references[self._sample]) if new_references else None
        x, u = native.address(self._x), native.address(self._u)
        return self._driver.step(byref(self._peer), x, references, int(shifts), iterations, u)

    def step(self, x):
        """The input, and the nanoseconds that it took."""
        self._x[:] = x
        ns = self._run(self._moves, self._setup["shift"] and self._sample > 0, self._setup["iterations"])
        self._sample += 1
        return self._u, ns

    def close(self):
        self._acados.ocp_nlp_solver_destroy(self._solver)
        self._call("free")
        self._call("free_capsule")
