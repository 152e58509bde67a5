"""The TCLab example against its simulated board."""

import importlib
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from srmpc_nb.link import LinkError, SerialPort

pytest.importorskip("serial")
if not hasattr(os, "openpty"):
    pytest.skip("needs pseudo-terminals", allow_module_level=True)

EXAMPLES = Path(__file__).parent.parent / "examples"


def within(seconds=60.0):
    return time.perf_counter() + seconds


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module("tclab_serial")


@pytest.fixture
def board(example):
    with example.SimulatedBoard(boot_seconds=0) as board:
        yield board


@pytest.fixture
def link(example, board):
    with SerialPort(board.port) as port:
        link = example.TCLabLink(port, silence=0)
        link.make_safe(np.zeros(2), within())
        yield link


def spoil_once(board, spoilt_command, change):
    """Pass the board's next answer to `spoilt_command` through `change`."""

    def answer(*words):
        reply = type(board).answer(board, *words)
        if words[0] != spoilt_command:
            return reply
        del board.answer
        return change(reply)

    board.answer = answer


def test_board_settles_where_the_real_one_is_modelled_to(example):
    board = example.SimulatedBoard()
    assert board.answer("Q1", "50") == "50.00"
    board.advance(4000, substeps=4000)
    assert board.sensors == pytest.approx([50.970, 25.995], abs=1e-3)


def test_readings_come_in_the_sensors_steps(link):
    assert link.apply(0, np.array([150.0, -5.0]), 0, within()).tolist() == [100, 0]
    readings = np.array([link.measure(sample, within()).y[0] for sample in range(30)])
    steps = (readings + 50) / 0.3223
    assert np.abs(steps - steps.round()).max() * 0.3223 <= 0.005 + 1e-9  # two decimals are printed
    assert readings[-1] > readings[0] + 5


def test_link_waits_out_the_start_up_silence(example):
    with example.SimulatedBoard(boot_seconds=600) as board, SerialPort(board.port) as port:
        link = example.TCLabLink(port)
        with pytest.raises(LinkError, match="No TCLab answers"):
            link.make_safe(np.zeros(2), within(0.2))
        board.boot_seconds = 1.0
        assert link.make_safe(np.zeros(2), within()).tolist() == [0, 0]


def test_mega_is_left_in_peace_until_it_has_booted(example):
    with example.SimulatedBoard(mega=True) as board:
        with pytest.raises(LinkError), SerialPort(board.port) as port:
            example.TCLabLink(port, silence=0).make_safe(np.zeros(2), within(3.0))
        with example.connect(board.port) as link:
            assert link.port.baudrate == 115200
            assert link.measure(0, within()).y == pytest.approx([21, 21], abs=0.4)


def test_old_firmware_is_found_at_its_baud_rate(example):
    with example.SimulatedBoard(baudrate=9600, mega=True) as board:
        board.power[:] = 50
        with example.connect(board.port) as link:
            assert (link.port.baudrate, board.power.tolist()) == (9600, [0, 0])
            assert link.apply(0, np.array([30.0, 60.0]), 0, within()).tolist() == [30, 60]


def test_board_at_neither_baud_rate_gets_advice(example):
    with (
        example.SimulatedBoard(boot_seconds=0, baudrate=19200) as board,
        pytest.raises(LinkError, match=r"No TCLab answers.*\nTried 115200 and 9600 baud"),
        example.connect(board.port, silence=0, patience=0.2),
    ):
        pass


def test_late_answer_is_not_taken_for_the_next(link, board):
    spoil_once(board, "T1", lambda reply: None)
    assert link.measure(0, within(1.0)) is None
    os.write(board.line, b"77.00\r\n")
    assert link.measure(1, within()).y == pytest.approx([21, 21], abs=0.4)


@pytest.mark.parametrize("echo", ["6#.00", "nan", "10.00"])
def test_board_is_asked_for_its_power_after_a_bad_echo(link, board, echo):
    spoil_once(board, "Q2", lambda reply: echo)
    assert link.apply(0, np.array([30.0, 60.0]), 0, within()) is None
    board.power[1] = 10
    assert link.measure(1, within()).u_applied.tolist() == [30, 10]


def test_heaters_go_off_even_when_no_answer_comes_back(link, board):
    link.apply(0, np.array([30.0, 60.0]), 0, within())
    board.answer = lambda *words: type(board).answer(board, *words) and None
    with pytest.raises(LinkError):
        link.make_safe(np.zeros(2), within(1.0))
    patience = within()
    while board.power.any() and time.perf_counter() < patience:
        time.sleep(0.01)
    assert not board.power.any()


def test_board_obeys_while_no_one_reads_its_answers(link, board):
    link.port._port.write_timeout = 60
    link.port.write(b"VER\n" * 10_000 + b"Q1 30\n")
    patience = within()
    while not board.power.any() and time.perf_counter() < patience:
        time.sleep(0.01)
    obeyed = board.power.tolist()
    while link.port.read(4096):  # frees a board that is stuck
        pass
    assert obeyed == [30, 0]


def table_of(*arguments):
    command = [sys.executable, EXAMPLES / "tclab_serial.py", *arguments]
    lines = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()
    assert lines[-1] == "Heaters off."
    return np.array([row for line in lines[1:-1] if len(row := line.split()) == 5], dtype=float)


def test_example_reaches_its_targets():
    table = table_of()
    assert table[0, 1:3] == pytest.approx([21, 21], abs=0.4)
    assert np.abs(table[-3:, 1:3] - [40, 30]).max() < 2 * 0.3223


def test_example_drives_a_given_port_in_real_time_and_leaves_it_off(board):
    table = table_of("--port", board.port, "--samples", "2")
    assert table[:, 3].max() > 0
    assert board.heaters[0] > 21
    assert not board.power.any()
