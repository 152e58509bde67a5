"""The exported C plays whole references and forecasts, until the firmware gives its own."""

import copy
import re
import subprocess
import zlib

import numpy as np
import pytest
from cases import linear_problem, scalar_problem
from compilers import ROOT, SANITIZERS, build, require
from exported import REFUSED, Exported, exported_with_everything, with_everything

import srmpc_nb as sr

SAMPLES = np.arange(60)
X_REF, U_REF = (
    np.c_[np.sin(SAMPLES / 3), SAMPLES / 50],
    0.3 * np.c_[np.cos(SAMPLES), np.sin(SAMPLES / 2)][:45],
)


@pytest.fixture(autouse=True)
def compiler():
    require("cc")


def delayed(steps=0, **changes):
    """A linear plant, whose input does not depend on what a saved state leaves out."""
    settings = {"P_N": "lqr", "input_delay": [0, 2], "x_ref": X_REF, "u_ref": U_REF} | changes
    problem = linear_problem([[1.1, 0.2], [0, 0.9]], np.eye(2), **settings)
    controller = sr.Controller(
        problem, [0, 0], 0.01, qp_solver="riccati", objective="nominal", outlier_gate=np.inf
    )
    inputs(controller, range(steps))
    return controller


@pytest.fixture(scope="module")
def shared_chip():
    require("cc")
    return Exported(delayed())


@pytest.fixture
def chip(shared_chip):
    return shared_chip.restarted()


def reading(k):
    return 0.1 * np.array([np.sin(k), np.cos(k)])


def inputs(controller, samples):
    """The actuators' inputs are given too, so that rounding does not grow. Every seventh reading is lost."""
    found = []
    for k in samples:
        controller.prepare(0.5 * reading(k + 2))
        if k % 7 != 3:
            found.append(controller.feedback(reading(k)).copy())
    return np.array(found)


def assert_alike(chip, controller, samples, tolerance=1e-8):
    np.testing.assert_allclose(inputs(chip, samples), inputs(controller, samples), rtol=0, atol=tolerance)


def test_every_kind_of_track_plays_to_its_end_and_is_held():
    chip, run = exported_with_everything("nominal").restarted(), sr.simulate(with_everything("nominal"), 60)
    for k, y in enumerate(run.y):
        chip.prepare(run.u[k - 1] if k else None)
        np.testing.assert_allclose(chip.feedback(y), run.u[k], atol=1e-8)


def test_delayed_inputs_follow_their_reference_and_init_starts_again(chip):
    for _ in range(2):
        assert_alike(chip.restarted(), delayed(), range(80))


def test_it_starts_at_the_row_where_python_stands_in_single_precision_too():
    controller = delayed(20)
    controller.set_reference(x_ref=-X_REF)
    inputs(controller, range(5))
    controller.prepare()
    chip = Exported(controller, "single")
    np.testing.assert_allclose(chip.feedback(reading(0)), controller.feedback(reading(0)), atol=1e-4)
    assert_alike(chip, controller, range(70), 1e-4)


@pytest.mark.parametrize("call", ["set_reference", "set_preview"])
def test_the_firmwares_rows_end_one_table_and_the_other_plays_on(chip, call):
    controller = delayed()
    assert_alike(chip, controller, range(10))
    assert chip.call("set_preview", 1, [np.nan, 0], 1) == REFUSED
    controller.set_reference(x_ref=[2, 1])
    assert chip.call(call, *{"set_reference": ([2, 1], 1, None, 0), "set_preview": (0, [2, 1], 1)}[call]) == 0
    assert_alike(chip, controller, range(10, 60))


@pytest.mark.parametrize("start", [0, 1, 17])
def test_feeding_takes_over_from_the_rows_in_view_and_its_last_row_is_held(chip, start):
    x_ref, u_ref = X_REF.copy(), U_REF.copy()
    reaches = chip.size("WINDOW") - 1, chip.size("HORIZON") - 1
    for rows, reach in zip((x_ref, u_ref), reaches, strict=True):
        rows[start + reach :] *= -1
        rows[start + reach + 10 :] = rows[start + reach + 9]
    controller = delayed(x_ref=x_ref, u_ref=u_ref)
    for k in range(50):
        if start <= k < start + 10:
            assert chip.call("feed", 0, x_ref[k + reaches[0]]) == 0
            assert chip.call("feed", 1, u_ref[k + reaches[1]]) == 0
        assert_alike(chip, controller, [k])


def test_reset_keeps_the_place(chip):
    controller = delayed()
    assert_alike(chip, controller, range(20))
    controller.set_reference(x_ref=X_REF[20:], u_ref=U_REF[20:])
    controller.reset([0.1, 0.2], 0.01)
    assert chip.call("reset", [0.1, 0.2], 0.01 * np.eye(2)) == 0
    assert_alike(chip, controller, range(50))


@pytest.mark.parametrize("prepared", [False, True])
@pytest.mark.parametrize("steps", [0, 1, 20, 46, 70])
def test_restore_goes_on_from_the_saved_place(chip, steps, prepared):
    controller = delayed()
    for each in (chip, controller):
        inputs(each, range(steps))
        if prepared:
            each.prepare()
    state = chip.saved()
    for elsewhere in (0, 33):
        twin = copy.copy(controller)
        inputs(chip.restarted(), range(elsewhere))
        assert chip.restore(state) == 0
        if prepared:
            np.testing.assert_allclose(chip.feedback(reading(0)), twin.feedback(reading(0)), atol=1e-8)
        assert_alike(chip, twin, range(70))


def test_restore_brings_back_the_forecast_that_acted():
    chip = exported_with_everything("nominal").restarted()
    inputs(chip, range(9))
    state = chip.saved()
    chip.prepare()
    predicted = chip.estimate
    assert chip.restarted().restore(state) == 0
    chip.prepare()
    np.testing.assert_allclose(chip.estimate, predicted, atol=1e-12)


def test_a_place_counts_in_a_later_export_but_not_in_another_table(chip):
    controller = delayed()
    assert_alike(chip, controller, range(30))
    later = delayed(12)
    for each in (later, controller):
        each.set_reference(x_ref=X_REF[::-1])
    other = Exported(later)
    assert other.restore(chip.saved()) == 0
    assert_alike(other, controller, range(70))


def test_restore_leaves_a_track_that_the_firmware_has_set(chip):
    controller = delayed()
    assert_alike(chip, controller, range(20))
    state = chip.saved()
    controller.set_reference(x_ref=[2, 1])
    assert chip.restarted().call("set_reference", [2, 1], 1, None, 0) == chip.restore(state) == 0
    assert_alike(chip, controller, range(30))


def test_constant_references_cost_nothing_and_that_export_reads_both_versions(chip, tmp_path):
    constant = delayed(x_ref=np.ones((100, 2)), u_ref=[0, 0])
    assert sr.export_c(constant, tmp_path, "plant").ram_bytes == chip.size("RAM_BYTES") - 8
    assert "played" not in (tmp_path / "plant.c").read_text()
    plain = Exported(constant)
    inputs(chip, range(20))
    assert plain.restore(chip.saved()) == 0
    assert (chip.saved()[4], plain.saved()[4]) == (2, 1)
    assert plain.saved()[5:-4] == chip.saved()[5 : len(plain.saved()) - 4]


@pytest.mark.parametrize("at", [-28, -8], ids=["places", "numbers"])
def test_a_count_beyond_the_bytes_is_refused(chip, at):
    state = chip.saved()
    for count in (3, 2**29, 2**32 - 1):
        body = state[:at] + count.to_bytes(4, "little") + state[at + 4 : -4]
        assert chip.restore(body + zlib.crc32(body).to_bytes(4, "little")) == REFUSED


def ramp_controller():
    return sr.Controller(scalar_problem(x_ref=SAMPLES[:25, None]), [0], 1, qp_solver="riccati")


def test_the_manuals_program_runs_and_reads_nothing_beyond_its_table(tmp_path):
    controller = ramp_controller()
    sr.export_c(controller, tmp_path, "reactor")
    (listing,) = re.findall(r"```c\n(.*?)```", (ROOT / "docs/c-export.md").read_text("utf-8"), re.S)
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include <stdlib.h>\n#include "reactor.h"\n'
        "static uint32_t microseconds(void) { return 0; }\n"
        "static void wait_and_measure(double *y) { static int k; if (k == 40) exit(0); *y = k++ / 2.0; }\n"
        'static void actuate(const double *u) { printf("%.17g ", *u); }\n'
        f"static void raise_alarm(void) {{ exit(1); }}\n{listing}int main(void) {{ control(); }}\n"
    )
    build(
        "cc", "-std=c99", *SANITIZERS, *tmp_path.glob("*.c"), "-lm", "-o", tmp_path / "app", include=tmp_path
    )
    expected = [[controller.prepare(), controller.feedback([k / 2])[0]][1] for k in range(40)]
    found = np.array(subprocess.check_output([tmp_path / "app"]).split(), float)
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_the_sketch_keeps_its_place_when_it_misses_samples(tmp_path):
    """The model has no dt, so the period is 1 s. The sketch is held up over its second and third sample."""
    controller, mock = ramp_controller(), ROOT / "tests/c/arduino"
    sr.export_c(controller, tmp_path, "plant")
    build("cc", "-c", tmp_path / "plant.c", "-o", tmp_path / "plant.o", include=tmp_path)
    sources = [tmp_path / "plant.o", mock / "core.cpp", "-xc++", *tmp_path.glob("examples/*/*.ino")]
    build("c++", f"-I{mock}", *sources, "-o", tmp_path / "sketch", include=tmp_path)
    said = subprocess.check_output([tmp_path / "sketch", "1500", "3000"], text=True)
    lines, expected = np.loadtxt(said.splitlines()), []
    for k in range(5):
        controller.prepare()
        expected += [] if k in (1, 2) else [controller.feedback([1])[0]]
    assert lines[:, -1].tolist() == [1000, 4500, 5000]
    np.testing.assert_allclose(lines[:, 0], expected, atol=1e-6)
