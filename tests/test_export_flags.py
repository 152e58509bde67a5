"""Under a compiler's options the exported C does what Python does, or its build stops with the cause."""

import shutil
import subprocess

import numpy as np
import pytest
from cases import scalar_problem
from compilers import ROOT, require
from exported import REFUSED

import srmpc_nb as sr

PRECISIONS = {"double": 1e-12, "single": 1e-5}


def new_controller():
    return sr.Controller(scalar_problem(), [0], 1, qp_solver="riccati")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    for precision in PRECISIONS:
        sr.export_c(new_controller(), folder / precision, "plant", precision=precision)
        shutil.copytree(ROOT / "tests/c/microsoft", folder / precision / "microsoft")
    return folder


@pytest.fixture(scope="module")
def expected():
    """What not_finite.c prints."""
    controller, lines = new_controller(), []
    for bad in (np.nan, np.inf):
        lines.append([REFUSED] * 4)
        for applied, y in ((None, bad), ([bad], 1), (None, 1)):
            controller.prepare(applied)
            u = controller.feedback([y])
            lines[-1].append(int(controller.status))
        lines[-1].append(u[0])
    assert lines[0][4:7] == [sr.Status.MEASUREMENT_MISSING] * 2 + [0]
    return lines


def compiled(command, folder, rest=""):
    """`rest` are further options for the program around the controller, and for the link."""
    require(command.split()[0])
    steps = (
        [*command.split(), "-c", "plant.c"],
        [*f"{command} {rest}".split(), "-I.", ROOT / "tests/c/not_finite.c", "plant.o", "-lm", "-o", "app"],
    )
    for step in steps:
        result = subprocess.run(step, cwd=folder, capture_output=True, text=True)
        if result.returncode:
            break
    return result


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize(
    ("command", "rest"),
    [
        ("gcc-11 -Ofast -fno-fast-math", ""),
        ("gcc -Ofast -fno-fast-math", ""),
        ("gcc-11 -O2 -flto", "-Ofast"),
        ("gcc -O2 -flto", "-Ofast"),
        ("gcc-11 -O1 -fsingle-precision-constant", ""),
        ("gcc -O0 -fsingle-precision-constant", ""),
        ("clang -O1 -Wall -Wextra -Werror -pedantic", ""),
        ("clang -O1 -ffast-math -fno-finite-math-only", ""),
        # With Microsoft's NAN: as under its own compiler, and as under another.
        ("clang -fgnuc-version=0 -D_MSC_VER=1942 -Imicrosoft", ""),
        ("gcc -Imicrosoft", ""),
    ],
)
def test_it_does_what_python_does(folder, expected, command, rest, precision):
    result = compiled(command, folder / precision, rest)
    assert result.returncode == 0, result.stderr
    found = np.loadtxt(subprocess.check_output([folder / precision / "app"], text=True).splitlines())
    np.testing.assert_allclose(found, expected, rtol=0, atol=PRECISIONS[precision])


@pytest.mark.parametrize(
    ("command", "causes"),
    [
        ("gcc-11 -Ofast", ["deletes the checks for NaN"]),
        ("gcc-11 -O2 -ffinite-math-only", ["deletes the checks for NaN"]),
        ("clang -O2 -ffinite-math-only", ["deletes the checks for NaN"]),
        ("clang -O1 -fno-honor-nans", ["deletes the checks for NaN", "nan-infinity-disabled"]),
        ("clang -O1 -fno-honor-infinities", ["deletes the checks for NaN", "nan-infinity-disabled"]),
        ("g++ -fsingle-precision-constant", ["without_fsingle_precision_constant"]),
    ],
)
def test_the_build_stops_with_the_cause(folder, command, causes):
    result = compiled(command, folder / "double")
    assert result.returncode != 0
    assert any(cause in result.stderr for cause in causes), result.stderr
