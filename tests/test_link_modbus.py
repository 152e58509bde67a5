"""What is particular to Modbus: types, orders, addresses, units and exceptions."""

import subprocess
import sys

import numpy as np
import pytest
from plc_runs import SAFE, U, error_of, started
from plc_servers import APPLIED, UNIT, ModbusPlc, eventually, soon
from pymodbus.client import ModbusTcpClient

from srmpc_nb.link import ModbusLink, Register

FREE = 200  # from here on the server's registers are plain memory


@pytest.fixture
def plc():
    server = ModbusPlc()
    yield server
    server.close()


def memory(plc, address, count, function=3):
    return plc.call(plc.server.async_getValues(UNIT, function, address, count))


@pytest.mark.parametrize("word_order", ["big", "little"])
def test_each_type_has_the_words_that_pymodbus_gives_it(plc, word_order):
    values = {"int16": -2, "uint16": 65534, "int32": -70000, "uint32": 2**32 - 70000, "int64": -(2**40) - 3}
    values |= {"uint64": 2**63 + 2**20, "float32": -1.2345, "float64": np.pi}
    registers = [Register(FREE + 4 * i, kind, word_order=word_order) for i, kind in enumerate(values)]
    link = plc.link(inputs=registers)
    link.make_safe(np.array(list(values.values()), float), soon())
    for register, (kind, value) in zip(registers, values.items(), strict=True):
        words = ModbusTcpClient.convert_to_registers(
            value, ModbusTcpClient.DATATYPE[kind.upper()], word_order
        )
        assert memory(plc, register.address, len(words)) == words
    values["float32"] = float(np.float32(values["float32"]))
    assert link.measure(0, soon()).u_applied.tolist() == list(values.values())


def test_the_four_orders_of_a_float(plc):
    orders = [(word, byte) for word in ("big", "little") for byte in ("big", "little")]
    registers = [
        Register(FREE + 2 * i, "float32", word_order=word, byte_order=byte)
        for i, (word, byte) in enumerate(orders)
    ]
    link = plc.link(inputs=registers)
    link.make_safe(np.full(4, 123456.0), soon())  # 47 F1 20 00
    assert memory(plc, FREE, 8) == [0x47F1, 0x2000, 0xF147, 0x0020, 0x2000, 0x47F1, 0x0020, 0xF147]
    assert link.measure(0, soon()).u_applied.tolist() == [123456] * 4


def test_each_table_is_read_with_its_sign_scale_and_offset(plc):
    for function, address, value in [(3, FREE, 0xFFF6), (4, FREE, 27648), (2, 9, True), (1, 10, True)]:
        plc.call(plc.server.async_setValues(UNIT, function, address, [value]))
    readings = [
        Register.numbered("40201", "int16", scale=0.1),
        Register.numbered("400201", "uint16"),
        Register.numbered("30201", "int16", scale=200 / 27648, offset=-50),
        *(Register.numbered(number, "bool") for number in ("10010", "10011", "00010", "00011")),
    ]
    assert started(plc, readings=readings).measure(0, soon()).y == pytest.approx([-1, 65526, 150, 1, 0, 0, 1])


def test_coils_are_written_and_their_neighbours_are_not(plc):
    plc.call(plc.server.async_setValues(UNIT, 1, 8, [True] * 6))
    link = plc.link(inputs=[Register(address, "bool") for address in (10, 9, 12)])
    link.make_safe(np.array([1, 0, 0]), soon())
    assert memory(plc, 8, 6, function=1) == [True, False, True, True, False, True]


def test_neighbours_go_in_one_request_and_gaps_are_left_alone(plc):
    plc.call(plc.server.async_setValues(UNIT, 3, 112, [77]))
    link = started(plc, inputs=["u2", "u1", "u0"], status="status")
    plc.writes.clear()
    link.apply(0, U, 514, soon())
    assert plc.writes == [{"u2": 1, "status": 514}, {"u0": 3, "u1": 2}] and memory(plc, 112, 1) == [77]


def test_more_than_fits_in_one_request(plc):
    link = plc.link(inputs=[Register(FREE + 2 * i, "float32", word_order="big") for i in range(140)])
    link.make_safe(np.arange(140.0), soon())
    assert link.measure(0, soon()).u_applied.tolist() == list(range(140))


def test_a_wrong_address_or_unit_is_named_and_nothing_is_written(plc):
    link = plc.link(readings=[Register(40001, "int16")])
    assert "holding register 40001, with exception 2" in error_of(link, "addresses count from 0")
    assert f"unit {UNIT + 1}" in error_of(plc.link(unit=UNIT + 1), "refused to read")
    assert plc.writes == []


def test_a_connection_that_stays_silent_is_replaced_and_its_write_is_not_repeated(plc):
    link = plc.link(applied=APPLIED, timeout=0.3)
    link.make_safe(np.array(SAFE), soon())
    eventually(lambda: link.measure(0, soon()))
    plc.stall()
    assert link.apply(0, U, 0, soon()) is None  # ended by the timeout
    plc.resume()
    assert link.measure(1, soon()) is not None
    assert sum(values.get("u0") == U[0] for values in plc.writes) <= 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Register(0, "real"), "type must be one of"),
        (lambda: Register(0, "float32"), "word_order of the type 'float32' must be"),
        (lambda: Register(-1, "int16"), "address must"),
        (lambda: Register(65535, "int32", word_order="big"), "address is past"),
        (lambda: Register(0, "int16", table="coil"), "table of the type 'int16'"),
        (lambda: Register(0, "int16", scale=0), "scale must not be 0"),
        (lambda: Register(0, "int16", offset=np.nan), "offset must"),
        (lambda: Register(0, "int16", valid=(1, 0)), "valid must"),
        (lambda: Register.numbered("40000", "int16"), "number must"),
        (lambda: Register.numbered(40001, "int16"), "number must"),
        (lambda: offline(host="127.0.0.1:502"), "host must"),
        (lambda: offline(unit=256), "unit is past"),
        (lambda: offline(inputs=[Register(1, "int16", table="input")]), r"inputs\[0\] must be a holding"),
        (lambda: offline(readings=[Register(0, "int32", word_order="big")]), r"and readings\[0\] overlap"),
        (lambda: offline(status=Register(5, "int16", scale=2)), "status takes no scale"),
    ],
)
def test_a_bad_argument_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def offline(host="127.0.0.1", **options):
    """A link connects only when it is used."""
    usual = {"readings": [Register(0, "int16")], "inputs": [Register(1, "int16")], "write": True}
    return ModbusLink(host, **usual | options)


def test_without_the_libraries_the_package_imports_and_each_link_names_its_extra():
    program = """
import sys
sys.modules.update(pymodbus=None, asyncua=None, cryptography=None)
from srmpc_nb.link import ModbusLink, OpcUaLink, Register
for kind, address, y, u in [
    (ModbusLink, "127.0.0.1", Register(0, "int16"), Register(1, "int16")),
    (OpcUaLink, "opc.tcp://127.0.0.1", "i=1", "i=2"),
]:
    try:
        kind(address, readings=[y], inputs=[u], write=True)
    except ImportError as error:
        print(error)
"""
    first, second = subprocess.check_output([sys.executable, "-c", program], text=True).splitlines()
    assert "srmpc-nb[modbus]" in first and "srmpc-nb[opcua]" in second
