"""A controller with every feature, and the FMU, under compilers other than the machine's own."""

import re
import subprocess
import zipfile

import numpy as np
import pytest
from cases import scalar_problem
from compilers import ROOT, build, require
from exported import with_everything

import srmpc_nb as sr

MAIN = ROOT / "tests/c/first_inputs.c"
MINGW = "x86_64-w64-mingw32"
# Those of Adafruit's nRF52 core, in its platform.txt.
NRF52 = "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 --param max-inline-insns-single=500"


def small_controller():
    return sr.Controller(scalar_problem(), [0], 1, qp_solver="riccati")


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    folder = tmp_path_factory.mktemp("large")
    sr.export_c(with_everything("dual"), folder, "plant")
    return folder


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    sr.export_c(small_controller(), folder, "plant", precision="single")
    return folder


@pytest.mark.parametrize("compiler", ["clang", "gcc-11"])
def test_every_feature_builds_and_gives_pythons_inputs(large, compiler, tmp_path):
    build(compiler, "-std=c99", MAIN, large / "plant.c", "-lm", "-o", tmp_path / "app", include=large)
    controller = with_everything("dual")
    expected = [[controller.prepare(), controller.feedback([0.125] * 2).copy()][1] for _ in range(3)]
    found = np.array(subprocess.check_output([tmp_path / "app"]).split(), float)
    np.testing.assert_allclose(found, np.ravel(expected), rtol=0, atol=1e-8)


def test_mingw_builds_every_feature_into_a_program_for_windows(large, tmp_path):
    build(f"{MINGW}-gcc", "-std=c99", MAIN, large / "plant.c", "-o", tmp_path / "app.exe", include=large)
    assert "pei-x86-64" in subprocess.check_output(
        [f"{MINGW}-objdump", "-f", tmp_path / "app.exe"], text=True
    )


def test_on_avr_no_constant_takes_ram(tmp_path):
    sr.export_c(with_everything("dual"), tmp_path, "plant", precision="single")
    build("avr-gcc", "-mmcu=atmega2560", "-S", tmp_path / "plant.c", "-o", tmp_path / "plant.s")
    assembly = (tmp_path / "plant.s").read_text()
    assert ".progmem" in assembly
    # The compiler asks by these names for the start-up code that fills RAM.
    assert re.findall("__do_copy_data|__do_clear_bss", assembly) == []


def test_under_the_nrf52_cores_ofast_it_is_the_code_of_strict_maths(small):
    require("arm-none-eabi-gcc", "arm-none-eabi-g++")

    def instructions(*options):
        command = ["arm-none-eabi-gcc", *NRF52.split(), "-std=gnu11", *options, "-S", "plant.c", "-o", "-"]
        lines = subprocess.check_output(command, cwd=small, text=True).splitlines()
        return [line for line in lines if ".eabi_attribute" not in line]

    assert instructions("-Ofast") == instructions("-O3", "-fno-math-errno")
    # Arduino's builder first preprocesses each file as C++, to find its libraries.
    build(
        "arm-none-eabi-g++",
        *NRF52.split(),
        "-Ofast",
        "-xc++",
        "-E",
        small / "plant.c",
        "-o",
        small / "plant.ii",
    )


def test_if_the_pragmas_did_not_undo_ofast_the_build_would_stop(small, tmp_path):
    require("arm-none-eabi-gcc")
    (tmp_path / "deaf.c").write_text(re.sub("#pragma GCC optimize.*", "", (small / "plant.c").read_text()))
    command = ["arm-none-eabi-gcc", *NRF52.split(), "-O1", "-ffast-math", f"-I{small}", "-c", "deaf.c"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode != 0
    assert "deletes the checks for NaN" in result.stderr


def test_the_sketch_includes_the_library_that_has_serial_under_tinyusb(small):
    require("c++")
    options = ["-M", "-MG", f"-I{ROOT / 'tests/c/arduino'}", "-xc++", "examples/plant_loop/plant_loop.ino"]
    for macros, wanted in ((["-DUSE_TINYUSB"], True), ([], False)):
        headers = subprocess.check_output(["c++", *macros, *options], cwd=small, text=True).split()
        assert ("Adafruit_TinyUSB.h" in headers) == wanted


def test_mingw_builds_an_fmu_for_windows(tmp_path, monkeypatch):
    require(f"{MINGW}-gcc", f"{MINGW}-objdump")
    monkeypatch.setenv("CC", f"{MINGW}-gcc -Wall -Wextra -Werror -pedantic")
    assert sr.export_fmu(small_controller(), tmp_path / "mpc.fmu", "mpc").platform == "win64"
    with zipfile.ZipFile(tmp_path / "mpc.fmu") as unit:
        library = unit.extract("binaries/win64/mpc.dll", tmp_path)
    tables = subprocess.check_output([f"{MINGW}-objdump", "-p", library], text=True)
    shown = re.findall(r"^\t\[ *\d+\] (\w+)$", tables, re.M)
    assert len(shown) == 34  # FMI 2.0's common functions, and those for co-simulation
    assert all(name.startswith("fmi2") for name in shown)
    assert set(re.findall(r"DLL Name: (\S+)", tables)) == {"KERNEL32.dll", "msvcrt.dll"}
