"""The exported library under Arduino's own builder and AVR core, and its sketch on a simulated Mega."""

import itertools
import re
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
from cases import scalar_problem
from compilers import require
from exported import Exported

import srmpc_nb as sr

PLATFORMS = [Path("/usr/share/arduino/hardware"), Path("/usr/share/arduino-builder")]  # Debian's
CORE_RAM = 256  # bytes, most of them the buffers of Serial
SAMPLES = 6


def new_controller():
    problem = scalar_problem(x_ref=np.sin(np.arange(300) / 2)[:, None], Q=10, u_min=-0.6, u_max=0.6)
    return sr.Controller(problem, [0], 1, qp_solver="riccati")


def included(library):
    """What the menu's "Include Library" adds to a sketch."""
    return re.search("^includes=(.*)", (library / "library.properties").read_text(), re.M)[1].split(",")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The firmware, the export, and what the builder said."""
    require("arduino-builder", "avr-gcc")
    if not (PLATFORMS[0] / "arduino/avr").is_dir():
        pytest.skip("arduino-core-avr is not installed")
    libraries, output = tmp_path_factory.mktemp("libraries"), tmp_path_factory.mktemp("output")
    export = sr.export_c(new_controller(), libraries / "control", "plant", precision="single")
    sketch = libraries / "control/examples/plant_loop/plant_loop.ino"
    lines = "".join(f"#include <{header}>\n" for header in included(libraries / "control"))
    sketch.write_text(lines + sketch.read_text())
    command = ["arduino-builder", "-compile", "-fqbn", "arduino:avr:mega:cpu=atmega2560", "-warnings", "all"]
    command += [word for platform in PLATFORMS for word in ("-hardware", platform)]
    command += ["-tools", libraries, "-libraries", libraries, "-build-path", output]
    command += ["-prefs", "compiler.cpp.extra_flags=-DDECIMAL_DIG=__DECIMAL_DIG__", sketch]
    result = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert result.returncode == 0, result.stdout
    return output / "plant_loop.ino.elf", export, result.stdout


def test_it_builds_with_no_warning_of_ours_and_needs_only_the_cores_ram_besides(built):
    _, export, said = built
    assert re.findall(r".*plant\w*\.\w+:.*warning.*", said) == []
    assert 0 < int(re.search(r"Global variables use (\d+) bytes", said)[1]) - export.ram_bytes < CORE_RAM


def test_the_sketch_prints_the_hosts_inputs(built):
    require("simavr")
    command = ["simavr", "-m", "atmega2560", "-f", "16000000", built[0]]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as chip:
        time_out = threading.Timer(60, chip.kill)  # a sketch never ends
        time_out.start()
        lines = filter(None, (re.search(r"(-?\d\.\d{6}) (\d+)", line) for line in chip.stdout))
        found = np.array([line.groups() for line in itertools.islice(lines, SAMPLES)], float)
        time_out.cancel()
        chip.kill()
    here, host = Exported(new_controller(), "single", ["-O0"]), []
    for _ in range(SAMPLES):
        here.prepare()
        host.append([*here.feedback([0]), here.status])  # the simulated pin is at 0 V
    assert len({u for u, _ in host}) > 2
    np.testing.assert_allclose(found, host, rtol=0, atol=1.5e-6)  # it prints six decimals


def test_include_library_adds_each_controller_of_the_folder_and_nothing_else(tmp_path):
    controller = new_controller()
    sr.export_c(controller, tmp_path, "two")
    (tmp_path / "two_old.h").write_bytes((tmp_path / "two.h").read_bytes())
    (tmp_path / "mine.h").write_bytes(b"int mine; \xff")
    (tmp_path / "folder.h").mkdir()
    sr.export_c(controller, tmp_path, "one")
    assert included(tmp_path) == ["one.h", "two.h"]
