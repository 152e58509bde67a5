"""A PLC's registers over Modbus TCP, by pymodbus."""

import asyncio
import dataclasses
from collections.abc import Awaitable, Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np

from ..model import checks
from ..runtime.extras import import_extra
from .interface import LinkError, check_choice, check_seconds
from .plc import PlcLink
from .session import RefusalError
from .tags import Tag
from .wiring import Wiring

_TYPES = "bool", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"
_TABLES = {  # the name of an entry, and the client's method that reads it
    "coil": ("coil", "read_coils"),
    "discrete": ("discrete input", "read_discrete_inputs"),
    "input": ("input register", "read_input_registers"),
    "holding": ("holding register", "read_holding_registers"),
}
_TABLE_OF_DIGIT = {"0": "coil", "1": "discrete", "3": "input", "4": "holding"}
_MOST_IN_A_REQUEST = 123  # registers that fit in one write
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address: addresses count from 0, and Register.numbered takes a number such as '40001'",
    3: "illegal value",
    4: "device failure",
    6: "device busy",
    10: "the gateway has no path: check the unit",
    11: "the device behind the gateway is silent: check the unit",
}


@dataclasses.dataclass(frozen=True)
class Register(Tag):
    """A value in one or more registers, or a bit. `address` counts from 0, as it does on the wire.

    `table` is `"holding"` or `"input"`, and for the type `"bool"`, `"coil"` or `"discrete"`. The first is the
    default. A type of several registers needs a `word_order`: `"big"` if the first is the most significant.
    """

    address: int
    type: str
    _: dataclasses.KW_ONLY
    table: str | None = None
    word_order: Literal["big", "little"] | None = None
    byte_order: Literal["big", "little"] = "big"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("type", self.type, _TYPES)
        tables = ("coil", "discrete") if self.type == "bool" else ("holding", "input")
        table = tables[0] if self.table is None else self.table
        check_choice(f"table of the type {self.type!r}", table, tables)
        if self._size > 1 or self.word_order is not None:  # makers differ, and a guess would write nonsense
            check_choice(f"word_order of the type {self.type!r}", self.word_order, ("big", "little"))
        check_choice("byte_order", self.byte_order, ("big", "little"))
        address = checks.whole_number("address", self.address, 0, 2**16 - self._size)
        vars(self).update(table=table, address=address)

    @classmethod
    def numbered(cls, number: str, type: str, **options: Any) -> Self:
        """From a number that names the table and counts from 1: `"40001"` is holding register 0."""
        is_number = isinstance(number, str) and number.isdecimal() and len(number) in (5, 6)
        if not is_number or number[0] not in _TABLE_OF_DIGIT or int(number[1:]) == 0:
            raise ValueError(f"number must be a text such as '00001', '30001' or '400001', got {number!r}")
        return cls(int(number[1:]) - 1, type, table=_TABLE_OF_DIGIT[number[0]], **options)

    def __str__(self) -> str:
        return f"{_TABLES[str(self.table)][0]} {self.address}"

    @property
    def _size(self) -> int:
        return max(1, np.dtype(self.type).itemsize // 2)

    @property
    def _end(self) -> int:
        return self.address + self._size

    def _overlaps(self, other: Any) -> bool:
        return self.table == other.table and self.address < other._end and other.address < self._end

    def _encode(self, raw: float) -> list[Any]:
        if self.type == "bool":
            return [bool(raw)]
        words = np.array([raw], np.dtype(self.type).newbyteorder(">")).view(self._word).tolist()
        return words[::-1] if self.word_order == "little" else words

    def _decode(self, words: list[int]) -> float:
        if self.type == "bool":
            return int(words[0])
        ordered = np.array(words[::-1] if self.word_order == "little" else words, self._word)
        return ordered.view(np.dtype(self.type).newbyteorder(">")).item()

    @property
    def _word(self) -> str:
        return ">u2" if self.byte_order == "big" else "<u2"


class ModbusLink(PlcLink):
    """A `Link` to the device `unit` at `host`, by Modbus TCP. Times are in seconds. See docs/plc.md.

    `readings` and `inputs` are in the model's order. With `write=False` the controller only advises.
    `applied` holds what the actuators really have, and `signals` are further values to read, by name.
    All are missing while the PLC's `counter` has stood still since the last sample, and for `stale_after`.
    `status` gets each step's flags, and `heartbeat` changes after each whole set of inputs.
    A connection that leaves a request unanswered for `timeout` is replaced.
    """

    def __init__(
        self,
        host: str,
        *,
        port: int = 502,
        unit: int = 1,
        readings: Sequence[Register],
        inputs: Sequence[Register],
        write: bool,
        applied: Sequence[Register] | None = None,
        signals: Mapping[str, Register] | None = None,
        counter: Register | None = None,
        stale_after: float | None = None,
        heartbeat: Register | None = None,
        status: Register | None = None,
        timeout: float = 3.0,
    ) -> None:
        if not isinstance(host, str) or not host or host.count(":") == 1 or "/" in host:
            raise ValueError(f"host must be a name or an IP address, with no port, got {host!r}")
        port, unit = checks.whole_number("port", port, 1, 65535), checks.whole_number("unit", unit, 0, 255)
        timeout = check_seconds("timeout", timeout)
        wiring = Wiring(
            _as_register,
            readings=readings,
            inputs=inputs,
            write=write,
            applied=applied,
            signals=signals,
            counter=counter,
            heartbeat=heartbeat,
            status=status,
        )
        for name, register in wiring.written.items():
            if write and isinstance(register, Register) and register.table in ("input", "discrete"):
                raise ValueError(f"{name} must be a holding register or a coil: {register} cannot be written")
        super().__init__(_Client(host, port, unit, timeout), wiring, stale_after=stale_after, timeout=timeout)


def _as_register(name: str, given: Any) -> Register:
    if not isinstance(given, Register):
        raise TypeError(f"{name} must be a Register, such as Register(0, 'int16', scale=0.1), got {given!r}")
    return given


class _Client:
    """The `Connection` for Modbus TCP."""

    def __init__(self, host: str, port: int, unit: int, timeout: float) -> None:
        self._pymodbus = import_extra("pymodbus.client", "modbus")
        self._host, self._port, self._unit, self._timeout = host, port, unit, timeout
        self._client: Any = None
        self.name = f"Modbus unit {unit} at {host}:{port}"

    async def open(self) -> Any:
        lost = self._lost = asyncio.get_running_loop().create_future()

        def note_connection(is_up: bool) -> None:
            if not (is_up or lost.done()):
                lost.set_result(None)

        # By default pymodbus sends an unanswered write three more times, long after its deadline.
        self._client = self._pymodbus.AsyncModbusTcpClient(
            self._host,
            port=self._port,
            timeout=self._timeout,
            retries=0,
            reconnect_delay=0,
            trace_connect=note_connection,
        )
        if not await self._client.connect():
            raise LinkError(
                f"Cannot connect to {self.name}. Check the address, that the PLC's Modbus server is on, "
                "and that it has a connection free."
            )
        return self._client.ctx.transport

    async def close(self, *, politely: bool) -> None:
        if self._client is not None:
            self._client.close()

    async def check(self, read: Sequence[Any], written: Sequence[Any]) -> None:
        for request in self.requests(read):
            await self._read(request)

    async def read(self, tags: Sequence[Any]) -> dict[Tag, float | str]:
        raw: dict[Tag, float | str] = {}
        for request in self.requests(tags):
            try:
                raw |= await self._read(request)
            except _ExceptionResponseError as refusal:
                raw |= dict.fromkeys(request, refusal.reason)
        return raw

    def requests(self, tags: Sequence[Any]) -> list[list[Any]]:
        """Neighbours share a request. None bridges a gap, which may be illegal or another program's."""
        groups: list[list[Register]] = []
        for tag in sorted(tags, key=lambda tag: (tag.table, tag.address)):
            last = groups[-1] if groups else []
            joins = last and last[0].table == tag.table and tag.address <= max(each._end for each in last)
            if joins and tag._end - last[0].address <= _MOST_IN_A_REQUEST:
                last.append(tag)
            else:
                groups.append([tag])
        return sorted(groups, key=lambda group: tags[0] not in group)

    async def write(self, raw: Mapping[Any, float]) -> None:
        request, client = list(raw), self._client
        start, values = request[0].address, [word for tag in request for word in tag._encode(raw[tag])]
        if request[0].type != "bool":
            call = client.write_registers(start, values, device_id=self._unit)
        elif len(values) == 1:  # some small devices know no other way
            call = client.write_coil(start, values[0], device_id=self._unit)
        else:
            call = client.write_coils(start, values, device_id=self._unit)
        await self._answer(call, "write", request)

    def dtype(self, tag: Any) -> np.dtype:
        return np.dtype(tag.type)

    async def _read(self, request: list[Register]) -> dict[Tag, float]:
        start, end = request[0].address, max(tag._end for tag in request)
        read = getattr(self._client, _TABLES[str(request[0].table)][1])
        response = await self._answer(read(start, count=end - start, device_id=self._unit), "read", request)
        words = response.bits if request[0].type == "bool" else response.registers
        if len(words) < end - start:
            raise LinkError(f"{self.name} sent {len(words)} values where {end - start} were asked for.")
        return {tag: tag._decode(words[tag.address - start : tag._end - start]) for tag in request}

    async def _answer(self, call: Awaitable[Any], verb: str, request: list[Register]) -> Any:
        """pymodbus would wait out its timeout for an answer on a connection that has ended."""
        task = asyncio.ensure_future(call)
        try:
            await asyncio.wait([task, self._lost], return_when=asyncio.FIRST_COMPLETED)
            if not task.done():
                raise ConnectionError("it closed the connection.")
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)
        if (response := task.result()).isError():
            code, last = response.exception_code, max(tag._end for tag in request) - 1
            span = f"{request[0]}" + (f" to {last}" if last > request[0].address else "")
            raise _ExceptionResponseError(f"{self.name} refused to {verb} {span}", code)
        return response


class _ExceptionResponseError(RefusalError):
    def __init__(self, what: str, code: int) -> None:
        self.reason = f"exception {code}" + (f" ({_EXCEPTIONS[code]})" if code in _EXCEPTIONS else "")
        super().__init__(f"{what}, with {self.reason}.")
