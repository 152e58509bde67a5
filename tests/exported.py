"""An exported controller, compiled for this machine, behind the calls of a `Controller`."""

import ctypes
import functools
import tempfile
from pathlib import Path

import numpy as np
from cases import noisy_everything
from compilers import build

import srmpc_nb as sr

REFUSED = 0x8000


class Exported:
    def __init__(self, controller, precision="double", flags=("-O1",)):
        self.real = np.dtype({"double": "f8", "single": "f4"}[precision])
        self.problem = controller.problem
        with tempfile.TemporaryDirectory() as folder:
            folder = Path(folder)
            export = sr.export_c(controller, folder, "plant", precision=precision)
            self.header = (folder / "plant.h").read_text()
            narrow = ["-Wdouble-promotion"] if precision == "single" else []
            options = ["-std=c99", *narrow, "-Wfloat-conversion", *flags, "-shared", "-fPIC"]
            build("cc", *options, folder / "plant.c", "-lm", "-o", folder / "plant.so", include=folder)
            self._library = ctypes.CDLL(str(folder / "plant.so"))
        assert self._library.plant_size_of(0) == export.ram_bytes
        self.memory = np.zeros(export.ram_bytes // 8, np.uint64)
        self._pointer = ctypes.c_void_p(self.memory.ctypes.data)
        self._y, self._u = (
            np.zeros(n, self.real) for n in (len(controller.innovation), self.problem.model.nu)
        )
        self._feedback = self._pointer, *(ctypes.c_void_p(a.ctypes.data) for a in (self._y, self._u))
        self.status = 0
        self.call("init")

    def restarted(self):
        self.call("init")
        return self

    def size(self, macro):
        return int(self.header.split(f"#define plant_{macro} ")[1].split()[0])

    def call(self, name, *arguments):
        """Arrays and lists go as reals, and what is already of the C's type is written in place."""
        held = [
            np.ascontiguousarray(a, self.real) if isinstance(a, list | np.ndarray) else a for a in arguments
        ]
        held = [np.ctypeslib.as_ctypes_type(self.real)(a) if isinstance(a, float) else a for a in held]
        passed = (ctypes.c_void_p(a.ctypes.data) if isinstance(a, np.ndarray) else a for a in held)
        return getattr(self._library, f"plant_{name}")(self._pointer, *passed)

    def prepare(self, u_applied=None):
        if u_applied is None:
            self._library.plant_prepare(self._pointer, None)
        else:
            with np.errstate(over="ignore"):
                self.call("prepare", np.asarray(u_applied))

    def feedback(self, y, age=None):
        with np.errstate(over="ignore"):
            self._y[:] = y
        if age is None:
            self.status = self._library.plant_feedback(*self._feedback)
        else:
            self.status = self.call("feedback_late", self._y, (ctypes.c_int32 * len(age))(*age), self._u)
        return self._u.astype(float)

    def feedback_state(self, x):
        with np.errstate(over="ignore"):
            self.status = self.call("feedback_state", np.asarray(x), None, self._u)
        return self._u.astype(float)

    @property
    def estimate(self):
        estimate = np.zeros(self.size("NE"), self.real)
        self.call("get_estimate", estimate, None)
        return estimate

    @property
    def adapted(self):
        found = [np.zeros(self.size(size), self.real) for size in ("NX", "NY", "NX")]
        self.call("get_adapted", *found)
        return sr.Adapted(*found)

    def saved(self):
        state = ctypes.create_string_buffer(self.size("STATE_BYTES"))
        self.call("save", state)
        return state.raw

    def restore(self, state):
        return self.call("restore", state, ctypes.c_size_t(len(state)))


def with_everything(objective, solver="riccati"):
    return sr.Controller(noisy_everything(), [0, 0], 0.01, objective=objective, qp_solver=solver)


@functools.cache
def exported_with_everything(objective, precision="double"):
    return Exported(with_everything(objective), precision)
