"""The frame format, the readers and the device's rules, in Python and in C alike."""

import math
import random
import re
import struct
import subprocess
import zlib

import numpy as np
import pytest
from compilers import ROOT, SANITIZERS, build

from srmpc_nb.link import Device, Frame, FrameKind, FrameReader
from srmpc_nb.runtime.status import Status

DRIVER = ROOT / "tests" / "c" / "link_driver.c"
REQUEST, MEASUREMENT, INPUT, APPLIED, SAFE = FrameKind


def output_of(*command, stdin=b""):
    return subprocess.run(command, input=stdin, stdout=subprocess.PIPE, check=True, timeout=120).stdout


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    program = tmp_path_factory.mktemp("link") / "driver"
    build("cc", "-std=c99", "-O1", *SANITIZERS, DRIVER, "-o", program)
    return program


@pytest.fixture(params=["python", "c"])
def accepted(request):
    """Passes a stream through a reader and returns the frames it accepts, encoded again."""

    def in_python(stream, ny=2, nu=1):
        reader, cuts = FrameReader(ny, nu), random.Random(0)
        frames, start = [], 0
        while start < len(stream):
            end = start + cuts.choice([1, 2, 7, 40, 300])
            frames += reader.feed(stream[start:end])
            start = end
        return b"".join(frame.encode() for frame in frames)

    if request.param == "python":
        return in_python
    program = request.getfixturevalue("driver")
    return lambda stream, ny=2, nu=1: output_of(program, "echo", str(ny), str(nu), stdin=stream)


def good(sequence):
    return Frame(MEASUREMENT, sequence, (1.5, -2.0), (0.25,), 3).encode()


def with_crc(body):
    return body + struct.pack("<I", zlib.crc32(body))


def test_bytes_are_as_documented():
    frame = Frame(INPUT, 0x01020304, (0.0,), (1.0,), Status.SOFT_BOUND_EXCEEDED | Status.OVER_BUDGET)
    body = bytes.fromhex("a55a 01 03 01 01 0101 04030201 0000000000000000 000000000000f03f")
    assert frame.encode() == with_crc(body)
    assert FrameReader(1, 1).feed(with_crc(body)) == [frame]


@pytest.mark.parametrize(("ny", "nu"), [(1, 1), (1, 3), (255, 255)])
def test_every_value_passes_bit_for_bit(accepted, ny, nu):
    rng = random.Random(1)
    values = [0.0, -0.0, math.inf, -math.inf, math.nan, 5e-324, 1.7976931348623157e308, math.pi]
    stream = b"".join(
        Frame(kind, sequence, rng.choices(values, k=ny), rng.choices(values, k=nu), status).encode()
        for kind in FrameKind
        for sequence, status in [(0, 0xFFFF), (2**32 - 1, 0), (0x5AA55AA5, 0x5AA5)]
    )
    assert accepted(stream, ny, nu) == stream


def test_sequence_wraps():
    assert good(2**32 + 5) == good(5)


def test_frame_is_found_after_boot_text(accepted):
    assert accepted(b"\x00\xffboot v1.2\r\n\xa5\xa5" + good(1) + b"ok\r\n" + good(2)) == good(1) + good(2)


def test_any_flipped_bit_loses_that_frame_alone(accepted):
    size = len(good(0))
    damaged = [(int.from_bytes(good(0)) ^ 1 << bit).to_bytes(size) for bit in range(8 * size)]
    assert accepted(b"".join(bad + good(1) for bad in damaged)) == good(1) * len(damaged)


def test_any_cut_loses_that_frame_alone(accepted):
    whole = good(0)
    damaged = [piece for cut in range(1, len(whole)) for piece in (whole[:cut], whole[cut:])]
    assert accepted(b"".join(bad + good(1) for bad in damaged)) == good(1) * len(damaged)


@pytest.mark.parametrize(
    ("offset", "replacement"),
    [(0, b"\xa4"), (1, b"\x5b"), (2, b"\x02"), (3, b"\x00"), (3, b"\x06"), (4, b"\x01\x02"), (5, b"\x02")],
    ids=["sync 0", "sync 1", "version", "kind 0", "kind 6", "sizes swapped", "nu"],
)
def test_foreign_header_is_refused_despite_a_right_crc(accepted, offset, replacement):
    body = bytearray(good(0)[:-4])
    body[offset : offset + len(replacement)] = replacement
    assert accepted(with_crc(bytes(body)) + good(1)) == good(1)


@pytest.mark.parametrize("seed", range(3))
def test_random_bytes_give_no_frame_and_hide_none(accepted, seed):
    rng = random.Random(seed)
    stream, expected = [], []
    for sequence in range(1000):
        for _ in range(rng.randrange(4)):
            noise = rng.randbytes(rng.randrange(150))
            # Plain noise seldom gets past the header, so most of it is made to look like a frame.
            stream.append(rng.choice([b"", b"\xa5" * 50, good(0)[:6], good(0)[:30]]) + noise)
        expected.append(good(sequence))
        stream.append(expected[-1])
    assert accepted(b"".join(stream)) == b"".join(expected)


def test_reader_stays_small_and_never_asks_past_a_frame():
    reader, stream = FrameReader(2, 1), random.Random(0).randbytes(5000) + good(0)[:20] + good(1)
    frames = []
    while stream:
        assert 1 <= reader.missing <= min(len(good(0)), len(stream))
        count = reader.missing
        frames += reader.feed(stream[:count])
        stream = stream[count:]
    assert [frame.sequence for frame in frames] == [1]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: FrameReader(0, 1), "ny must be an integer from 1 to 255, got 0"),
        (lambda: FrameReader(1, 256), "nu must be an integer from 1 to 255, got 256"),
        (lambda: Frame(INPUT, 0, (0.0,), (0.0,), 2**16).encode(), "status must fit in 16 bits"),
        (lambda: Frame(9, 0, (0.0,), (0.0,)).encode(), "9 is not a valid FrameKind"),
        (lambda: Device(int, print, ny=1, nu=1, safe_input=0, watchdog=1), "actuate must return 1 numbers"),
        (lambda: Device(int, abs, ny=1, nu=1, safe_input=0, watchdog=0), "watchdog must be"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


# The device's rules. A script is a list of (time, frame or None); the watchdog takes 100 ticks.


def replies_in_python(script):
    device = Device(float, lambda u: np.minimum(u, 10), ny=1, nu=1, safe_input=-1, watchdog=100)
    return b"".join(device.poll(frame.encode() if frame else b"", now) for now, frame in script)


def replies_in_c(program, script):
    records = b""
    for now, frame in script:
        data = frame.encode() if frame else b""
        records += struct.pack("<IB", now % 2**32, len(data)) + data
    return output_of(program, "device", "1", "1", stdin=records)


@pytest.fixture(params=["python", "c"])
def replies(request):
    """Plays a script to a device and returns (kind, sequence, u, watchdog flag) for each reply."""
    program = request.getfixturevalue("driver") if request.param == "c" else None

    def play(*script):
        stream = replies_in_c(program, script) if program else replies_in_python(script)
        return [(f.kind, f.sequence, f.u[0], f.status) for f in FrameReader(1, 1).feed(stream)]

    return play


def sent(kind, sequence, u=0.0):
    return Frame(kind, sequence, (0.0,), (u,))


def test_device_starts_safe_and_reports_what_its_actuators_took(replies):
    assert replies((0, sent(REQUEST, 7)), (1, sent(INPUT, 7, 25.0)), (9, sent(REQUEST, 8))) == [
        (MEASUREMENT, 7, -1, 1),
        (APPLIED, 7, 10, 0),
        (MEASUREMENT, 8, 10, 0),
    ]


@pytest.mark.parametrize(
    ("now", "frame"),
    [
        (2, sent(INPUT, 6, 2.0)),
        (2, sent(INPUT, 8, 2.0)),
        (100, sent(INPUT, 7, 2.0)),
        (2, sent(INPUT, 7, math.nan)),
        (2, sent(SAFE, 7, -math.inf)),
        (2, sent(APPLIED, 7, 2.0)),
    ],
    ids=["stale", "ahead", "late", "nan", "infinite", "wrong direction"],
)
def test_device_ignores_a_bad_input(replies, now, frame):
    answers = replies((0, sent(REQUEST, 7)), (now, frame), (now, sent(REQUEST, 8)))
    assert answers == [(MEASUREMENT, 7, -1, 1), (MEASUREMENT, 8, -1, 1)]


@pytest.mark.parametrize("start", [0, 2**32 - 50])
def test_watchdog_is_fed_by_new_inputs_alone(replies, start):
    answers = replies(
        (start, sent(REQUEST, 0)),
        (start, sent(INPUT, 0, 2.0)),
        (start + 10, sent(INPUT, 0, 2.0)),
        (start + 99, sent(REQUEST, 1)),
        (start + 100, sent(REQUEST, 2)),
        (start + 101, sent(INPUT, 2, 3.0)),
    )
    assert answers[2:] == [(MEASUREMENT, 1, 2, 0), (MEASUREMENT, 2, -1, 1), (APPLIED, 2, 3, 0)]


def test_safe_input_outlasts_the_watchdog_and_a_straggling_input(replies):
    answers = replies(
        (0, sent(REQUEST, 0)), (1, sent(SAFE, 99, 4.0)), (2, sent(INPUT, 0, 2.0)), (900, sent(REQUEST, 1))
    )
    assert answers[1:] == [(APPLIED, 99, 4, 0), (MEASUREMENT, 1, 4, 0)]


def test_both_devices_agree_on_a_random_script(driver):
    rng, now, script = random.Random(0), 2**32 - 20_000, []
    for _ in range(3000):
        now += rng.choice([0, 1, 30, 99, 100])
        kind = rng.choice([*FrameKind, REQUEST, INPUT, INPUT, None])
        script.append((now, kind and sent(kind, rng.randrange(2), rng.choice([1.0, 20.0, math.nan]))))
    answers = replies_in_python(script)
    assert len(FrameReader(1, 1).feed(answers)) > 500
    assert replies_in_c(driver, script) == answers


# The headers as files.


def test_status_bits_are_the_same_in_c(tmp_path):
    header = (ROOT / "include" / "srmpc_status.h").read_text()
    assert set(re.findall(r"#define SRMPC_(\w+) ", header)) == set(Status.__members__)
    prints = "".join(f'printf("%u ", SRMPC_{name});' for name in Status.__members__)
    source = tmp_path / "status.c"
    source.write_text(f'#include <stdio.h>\n#include "srmpc_status.h"\nint main(void) {{ {prints} }}\n')
    build("cc", "-std=c99", source, "-o", tmp_path / "status")
    assert [int(bit) for bit in output_of(tmp_path / "status").split()] == list(Status.__members__.values())
    assert max(Status) < 2**16  # the width of a frame's status


def test_header_works_as_cpp(tmp_path):
    build("c++", "-std=c++11", "-x", "c++", DRIVER, "-o", tmp_path / "driver")
    assert output_of(tmp_path / "driver", "echo", "2", "1", stdin=b"noise" + good(4)) == good(4)


def test_header_needs_no_heap_and_no_globals_on_a_cortex_m0(tmp_path):
    flags = ["-std=c99", "-Wconversion", "-Wshadow", "-mcpu=cortex-m0", "-Os", "-fkeep-inline-functions"]
    source = tmp_path / "link.c"
    source.write_text('#include "srmpc_link.h"\n')
    build("arm-none-eabi-gcc", *flags, "-c", source, "-o", tmp_path / "link.o")
    lines = output_of("arm-none-eabi-nm", tmp_path / "link.o").decode().splitlines()
    symbols = [line.split()[-2:] for line in lines]
    assert ["t", "srmpc_device_handle"] in symbols
    assert {name for kind, name in symbols if kind != "t"} <= {"memcpy", "memmove", "memset"}
