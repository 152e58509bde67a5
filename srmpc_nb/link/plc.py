"""What the links to PLCs share: stale and missing values, the heartbeat, advice and the safe input."""

import asyncio
import concurrent.futures
import math
import time
from collections.abc import Mapping
from types import TracebackType
from typing import NamedTuple, Self

import numpy as np

from ..model import checks
from ..runtime.controller import Controller
from .interface import LinkError, Reading, StepController, Vector, check_seconds
from .session import Connection, RefusalError, Session
from .tags import Tag, raw_range
from .wiring import InputLimits, Wiring

_POLL_SECONDS = 0.01
_LAST_BEAT = 32767  # so that a signed and an unsigned word show the same


class _SafeJob(NamedTuple):
    u: Vector
    job: concurrent.futures.Future[tuple[dict[Tag, float | str], Vector | None, float]]


class PlcLink:
    """A `Link` to a PLC's variables. It connects when first used, and again whenever it has to.

    A write that is confirmed has reached a variable, and perhaps no actuator. So the input that the
    controller is told of is the one that comes with the next reading.
    """

    def __init__(
        self, connection: Connection, wiring: Wiring, *, stale_after: float | None, timeout: float
    ) -> None:
        if stale_after is not None and wiring.counter is None:
            raise ValueError("stale_after needs a counter")
        self._stale_after = 0.0 if stale_after is None else check_seconds("stale_after", stale_after)
        self._connection, self._wiring, self._timeout = connection, wiring, timeout
        self._session = Session(connection, timeout)
        self._limits: InputLimits | None = None
        self._is_checked = False
        self._count: float | None = None
        self._moved_at = -math.inf
        self._beat = 0
        self._safe_job: _SafeJob | None = None
        self._applied = np.full(self.nu, math.nan)
        self._written: Vector | None = None
        self._signals = dict.fromkeys(wiring.signals, math.nan)
        self.fault: str | None = None
        """What was wrong in the latest sample, in words, or None."""

    @property
    def ny(self) -> int:
        """The number of readings."""
        return len(self._wiring.readings)

    @property
    def nu(self) -> int:
        """The number of inputs."""
        return len(self._wiring.inputs)

    @property
    def writes(self) -> bool:
        """False if the controller only advises."""
        return self._wiring.write

    def measure(self, sample: int, until: float) -> Reading | None:
        """Read all variables, as `Link.measure` describes."""
        self._safe_job = None
        try:
            raw, is_fresh = self._read_fresh(until)
        except LinkError as error:
            self._count = None  # it may move during an outage, and stop before that ends
            self.fault = str(error)
            return None
        wiring, values = self._wiring, self._values(raw, is_fresh)
        applied = np.array([values[tag] for tag in wiring.applied])
        self._note_applied(applied)
        signals = {name: values[tag] for name, tag in wiring.signals.items() if not math.isnan(values[tag])}
        self._signals |= signals
        if np.isnan([*self._applied, *self._signals.values()]).any():  # nothing can stand in for it yet
            return None
        y = np.array([values[tag] for tag in wiring.readings])
        incomplete = bool(np.isnan(applied).any()) or len(signals) < len(self._signals)
        return Reading(y, self._applied.copy(), signals=dict(self._signals), incomplete=incomplete)

    def apply(self, sample: int, u: Vector, status: int, until: float) -> Vector | None:
        """Write the inputs, the status and the heartbeat, as `Link.apply` describes."""
        u, self._safe_job = checks.vector("u", u, self.nu), None
        if self.writes:
            try:
                self._written = self._session.run(lambda: self._write_in_time(u, status, until), until)
            except LinkError as error:
                self._written, self.fault = None, str(error)
                return None
        return self._best_known(u)

    def make_safe(self, u: Vector, until: float) -> Vector:
        """Write the safe input until the PLC confirms it, as `Link.make_safe` describes."""
        u = checks.vector("u", u, self.nu)
        if self._is_checked and not self.writes:
            return self._best_known(u)
        try:
            if not self._is_checked:
                self._check(u, until)
            raw, self._written = self._session.persist(lambda: self._try_safe(u, until), until)
        except LinkError as error:
            self._written, self.fault = None, str(error)
            raise
        self._count, self._moved_at = None, -math.inf
        self._has_moved(raw)
        values = self._values(raw, is_fresh=True)
        self._note_applied(np.array([values[tag] for tag in self._wiring.applied]))
        return self._best_known(u)

    def reopen(self) -> None:
        """Every call reconnects by itself, so this only raises `LinkError` if the link has been closed."""
        if self._session.is_closed:
            raise LinkError(f"The link to {self._connection.name} has been closed.")

    def close(self) -> None:
        """End the connection. It writes nothing: the loop has sent the safe input."""
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} to {self._connection.name}, write={self.writes}>"

    def _serve(self, controller: StepController) -> None:
        """Take the limits of the controller whose run is about to start."""
        self._limits, self._is_checked = None, False
        if not isinstance(controller, Controller):
            return
        problem, ws = controller.problem, controller._ws
        sizes = {"readings": (self.ny, ws.layout.constants["ny"]), "inputs": (self.nu, problem.model.nu)}
        for name, (given, needed) in sizes.items():
            if given != needed:
                raise ValueError(f"{name} of the link has {given} entries, but the controller has {needed}")
        names = problem.model.input_names
        levels = {names.index(str(name)): each._table[:, :2] for name, each in problem.discrete.items()}
        self._limits = InputLimits(ws.new_u_min, ws.new_u_max, levels)

    def _check(self, safe_input: Vector, until: float) -> None:
        """Before the first write, so that a wrong list of variables changes nothing in the PLC."""
        wiring, session, connection = self._wiring, self._session, self._connection
        written = list(wiring.written.values()) if self.writes else []
        session.persist(lambda: session.run(lambda: connection.check(wiring.all_read, written), until), until)
        if self.writes:
            wiring.check_types(connection.dtype, self._limits, safe_input)
        self._is_checked = True

    def _read_fresh(self, until: float) -> tuple[dict[Tag, float | str], bool]:
        """A counter that is merely between two counts gets half of the time to move."""
        session, tags = self._session, self._wiring.sampled
        patience = (time.perf_counter() + until) / 2
        while True:
            began = time.perf_counter()
            raw = session.persist(lambda: session.run(lambda: self._connection.read(tags), until), until)
            is_fresh, now = self._has_moved(raw), time.perf_counter()
            if is_fresh or now + _POLL_SECONDS + (now - began) >= patience:
                return raw, is_fresh
            time.sleep(_POLL_SECONDS)

    def _has_moved(self, raw: Mapping[Tag, float | str]) -> bool:
        if self._wiring.counter is None:
            return True
        count, now = raw[self._wiring.counter], time.perf_counter()
        if isinstance(count, str) or not math.isfinite(count):
            self._count = None
            return False
        has_moved, self._count = self._count not in (None, count), count
        if has_moved:
            self._moved_at = now
        return has_moved or now - self._moved_at < self._stale_after

    def _values(self, raw: Mapping[Tag, float | str], is_fresh: bool) -> dict[Tag, float]:
        """In the model's units, with NaN for what is missing. `fault` then says why."""
        values, faults = dict.fromkeys(self._wiring.sampled, math.nan), []
        for tag in values:
            number = raw[tag]
            least, most = tag.valid or (-math.inf, math.inf)
            if isinstance(number, str):
                faults.append(f"{tag} gave {number}.")
            elif not (math.isfinite(value := tag._value(number)) and least <= value <= most):
                faults.append(f"{tag} gave {value:g}, which is not valid.")
            elif is_fresh:
                values[tag] = value
        if not is_fresh:
            faults.append(f"The counter in {self._wiring.counter} stands still.")
        self.fault = " ".join(faults) or None
        return values

    def _note_applied(self, applied: Vector) -> None:
        stand_in = self._applied if self._written is None else self._written
        self._applied = np.where(np.isnan(applied), stand_in, applied)

    def _best_known(self, otherwise: Vector) -> Vector:
        """Where the PLC reports its actuators, a write is not taken for their value."""
        if self._written is not None and self._wiring.applied is self._wiring.inputs:
            return self._written.copy()
        return np.where(np.isnan(self._applied), otherwise, self._applied)

    def _try_safe(self, u: Vector, until: float) -> tuple[dict[Tag, float | str], Vector | None]:
        # On a slow line this takes longer than one sample allows, so the next call takes it up.
        if self._safe_job is None or not np.array_equal(self._safe_job.u, u):
            self._safe_job = _SafeJob(u, self._session.start(lambda: self._write_safe(u), until))
        job = self._safe_job.job
        try:
            raw, written, ended_at = self._session.result(job, until)
        finally:
            if job.done():
                self._safe_job = None
        if time.perf_counter() - ended_at > self._timeout:
            raise LinkError(f"{self._connection.name} confirmed the safe input too long ago.")
        return raw, written

    async def _write_safe(self, u: Vector) -> tuple[dict[Tag, float | str], Vector | None, float]:
        # A PLC that answers this read has worked off the requests that it had before.
        raw, written = await self._connection.read(self._wiring.all_read), None
        if self.writes:
            beat = raw[self._wiring.heartbeat] if self._wiring.heartbeat else 0
            self._beat = self._beat if isinstance(beat, str) or not math.isfinite(beat) else int(beat)
            inputs, written = self._rounded(u)
            refusals = []
            for request in self._connection.requests(list(inputs)):
                try:
                    await self._connection.write({tag: inputs[tag] for tag in request})
                except RefusalError as refusal:  # the others are to be safe all the same
                    refusals.append(str(refusal))
            if refusals:
                raise RefusalError(" ".join(refusals))
            await self._write_heartbeat()
        return raw, written, time.perf_counter()

    async def _write_in_time(self, u: Vector, status: int, until: float) -> Vector:
        """At `until` the connection is dropped, and with it a write that has not yet left this computer."""
        raw, written = self._rounded(u)
        if self._wiring.status:
            raw[self._wiring.status] = int(status)
        async with asyncio.timeout(until - time.perf_counter()):
            for request in self._connection.requests(list(raw)):
                self._refuse_if_late(until)
                await self._connection.write({tag: raw[tag] for tag in request})
            if self._wiring.heartbeat:
                self._refuse_if_late(until)
                await self._write_heartbeat()
        return written

    def _refuse_if_late(self, until: float) -> None:
        if time.perf_counter() >= until:
            raise RefusalError(f"The period ended before all was written to {self._connection.name}.")

    async def _write_heartbeat(self) -> None:
        """Last and by itself, so that it tells the PLC that the inputs are whole."""
        if (tag := self._wiring.heartbeat) is not None:
            last = min(raw_range(self._connection.dtype(tag))[1], _LAST_BEAT)
            self._beat = (self._beat + 1) % int(last + 1)
            await self._connection.write({tag: self._beat})

    def _rounded(self, u: Vector) -> tuple[dict[Tag, float], Vector]:
        """The raw numbers for `u`, and the input that they stand for."""
        raw = {}
        for i, tag in enumerate(self._wiring.inputs):
            bounds = self._limits.around(i, u[i]) if self._limits else (-math.inf, math.inf)
            raw[tag] = tag._raw(u[i], self._connection.dtype(tag), *bounds)
        return raw, np.array([tag._value(number) for tag, number in raw.items()])
