"""A live loop as a `Run`."""

import warnings

import numpy as np

from ..kernels.codes import FRESH, MEASUREMENT_MISSING
from ..kernels.mpc import recording
from ..model import checks
from ..runtime.controller import Controller
from .run import Run
from .scoring import LIMITS, run_of


class Recorder:
    """Logs a live loop. Call `record()` after each `feedback`, and `run()` for the result.

    It keeps the last `capacity` samples, and recording allocates nothing.
    """

    def __init__(self, controller: Controller, capacity: int) -> None:
        if not isinstance(controller, Controller):
            raise TypeError(f"controller must be a Controller, got {controller!r}")
        capacity, ws = checks.whole_number("capacity", capacity, 1), controller._ws
        sizes = ws.layout.constants
        axes = {"estimate": "ne", "variance": "ne", "y": "ny", "u": "nu", "applied": "nu", "acting": "nu"}
        axes |= {
            "x_ref": "nx",
            "u_ref": "nu",
            "output_ref": "n_outputs",
            "p": "n_params",
            "foretold": "n_forecast",
        }
        self._widths = {name: sizes[axis] for name, axis in axes.items()}  # in the order of `record_sample`
        self._widths |= {name: len(getattr(ws, name)) for name in LIMITS} | {"adapted": sizes["n_adapted"]}
        width = recording.SCALARS + sum(self._widths.values())
        if 8 * width * capacity > checks.MAX_BYTES:
            raise ValueError(
                f"capacity is past the limit of {checks.MAX_BYTES // (8 * width):,} samples, or 2 GiB"
            )
        self._controller, self._memory = controller, np.full(recording.HEADER + width * capacity, 0.0)
        self._memory[[recording.CAPACITY, recording.WIDTH]] = capacity, width
        self._ring = self._memory[recording.HEADER :].reshape(capacity, width)
        self._phase = memoryview(ws.phase.reshape(1))
        self._record = ws.extra(recording.record_sample, self._memory.ctypes.data)

    def __reduce__(self) -> tuple[object, ...]:
        raise TypeError("a Recorder belongs to its controller's memory: copy or pickle its run() instead")

    def record(self) -> None:
        """Store the present sample. A second call in the same sample replaces the first."""
        if self._phase[0] == FRESH:
            raise RuntimeError("record() needs a sample before it: call it after feedback()")
        self._record()

    def __len__(self) -> int:
        return min(int(self._memory[recording.COUNT]), len(self._ring))

    def run(self) -> Run:
        """Return the samples as a `Run`, in which the estimate stands in for the true state `x`.

        `u` is what `prepare` was told had been applied. A sample between two that were recorded counts as
        lost: it has no readings, and its input is held.
        """
        count = int(self._memory[recording.COUNT])
        if not count:
            raise RuntimeError("nothing has been recorded: call record() after each feedback()")
        if count > len(self._ring):
            warnings.warn(
                f"the recorder was full, so this run lacks the first {count - len(self):,} samples",
                stacklevel=2,
            )
        table = self._ring[np.arange(count - len(self), count) % len(self._ring)]
        # After a reset or a restore the samples have another count, and another input was applied before.
        continues = np.diff(table[:, recording.RESTARTS]) == 0
        lengths = np.r_[np.where(continues, np.diff(table[:, recording.SAMPLE]), 1), 1].astype(int)
        table, ends = np.repeat(table, lengths, axis=0), lengths.cumsum()
        lost = np.ones(len(table), bool)
        lost[ends - lengths] = False
        parts = np.split(table[:, recording.SCALARS :], np.cumsum(list(self._widths.values())), axis=1)
        columns = {name: part.copy() for name, part in zip(self._widths, parts, strict=False)}
        columns["y"][lost] = np.nan
        goes_on = ends[:-1][continues]
        columns["u"][goes_on - 1] = columns["applied"][goes_on]
        problem = self._controller.problem
        undelayed = np.equal(problem._delays, 0)
        columns["acting"][:, undelayed] = columns["u"][:, undelayed]
        columns["u_before"] = np.where(undelayed, columns["applied"], columns["acting"])[:1]
        signature, nx = problem.model._signature, problem.model.nx
        columns["p"][:, list(signature.indices(problem.estimate))] = 0
        columns["p"][:, list(signature.indices(problem.forecast))] = columns["foretold"]
        columns["p"][:, list(signature.indices(problem.estimate))] += columns["estimate"][:, nx:]
        columns["x"], columns["cost"] = columns["estimate"][:, :nx].copy(), table[:, recording.COST].copy()
        columns["status"] = np.where(lost, MEASUREMENT_MISSING, table[:, recording.STATUS]).astype(np.int64)
        columns["step_us"] = np.where(lost, 0, table[:, recording.STEP_US])
        return run_of(problem, columns, diverged=False, recorded=True)
