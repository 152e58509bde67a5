"""Exports in single precision: long closed loops beside double, the object file, and what will not fit."""

import copy
import dataclasses
import re
import subprocess
import warnings

import numpy as np
import pytest
from cases import EVERY_START, scalar_problem
from compilers import require
from exported import Exported, with_everything

import srmpc_nb as sr
from srmpc_nb import Status
from srmpc_nb.sim.scoring import stage_costs
from srmpc_nb.sim.truth import Luck, Truth

STEPS = 100_000
FAULTS = Status.FAULT | Status.QP_ITERATION_LIMIT
# So that limits act.
CHANGES = {
    "reactor": {"u_max": [0.8, 0.15, 0.03]},
    "lamp": {"u_min": -0.4, "u_max": 0.4},
    "tclab": {"u_max": 45},
    "tclab_fitted": {"u_max": 45},
}


def shipped(name):
    problem = getattr(sr.plants, name)().replace(**CHANGES.get(name, {}))
    if name == "room":
        (comfort,) = problem.constraints
        problem = problem.replace(constraints=[dataclasses.replace(comfort, linear_penalty=None, risk=0.05)])
    options = {"qp_solver": "riccati", "outlier_gate": 6, "iterations": 5 if name == "wall" else 1}
    return sr.Controller(problem, *EVERY_START[name], **options)


def closed_loop(controller, chip):
    """With outages and spikes. Returns the mean cost, the states and the number of faults."""
    problem, truth, ws = controller.problem, Truth(controller, None), controller._ws
    model, p = problem.model, np.tile(ws.params, (STEPS, 1))
    process, sensor = truth.noise(STEPS, Luck(0, "gaussian"))
    sensor[612::613] += 1e4
    sensor[np.arange(STEPS) % 997 > 991] = np.nan
    x, u, status = np.zeros((STEPS + 1, model.nx)), np.zeros((STEPS + 1, model.nu)), np.zeros(STEPS, int)
    x[0], u[-1] = controller.x_hat, ws.answer
    for k in range(STEPS):
        chip.prepare()
        error = (
            sensor[k] * problem.V.matrix(x[k], u[k], p[k]).diagonal() ** 0.5
            if callable(problem.V)
            else sensor[k]
        )
        u[k], status[k] = chip.feedback(problem.C @ x[k] + error), chip.status
        x[k + 1] = model._stepper.integrated(x[k], u[k], p[k]).f[0] + process[k]
    samples = {"x": x[:-1], "u": u[:-1], "u_before": np.roll(u, 1, axis=0)[:-1]}
    on_limit = np.isclose(u, problem.u_min, atol=1e-2) | np.isclose(u, problem.u_max, atol=1e-2)
    assert on_limit.any()
    return stage_costs(ws, problem, p, samples).mean(), x, np.count_nonzero(status & FAULTS)


@pytest.mark.parametrize(
    "name", sorted(set(sr.plants.__all__) - {"race_car"})
)  # that needs a moving reference
@pytest.mark.slow("wall", "light_and_dark", "tclab", "cart_pole", "reactor")
def test_a_long_loop_is_as_good_as_in_double(name, request):
    require("cc")
    controller = shipped(name)
    with warnings.catch_warnings(action="error"):
        chip = Exported(controller, "single")
    cost, x, faults = closed_loop(controller, chip)
    double_cost, _, double_faults = closed_loop(controller, copy.copy(controller))
    print(f"{name}: cost {cost:.6g} and {double_cost:.6g}, faults {faults} and {double_faults}")
    assert cost - double_cost <= 0.01 * abs(double_cost)
    if name == "wall":
        request.applymarker(pytest.mark.xfail(reason="a known difference, which docs/c-export.md describes"))
    assert cost == pytest.approx(double_cost, rel=0.01)
    assert faults <= double_faults
    if name == "room":
        assert 0.025 < np.mean(x[:, 0] < 20) < 0.075


def test_no_double_arithmetic_is_left_in_the_object_file(tmp_path):
    """A Cortex-M4F has none of its own, so any would be a call of the run-time library."""
    require("arm-none-eabi-gcc")
    chip = "-mcpu=cortex-m4 -mfpu=fpv4-sp-d16 -mfloat-abi=hard -O0"

    def called(controller, precision):
        sr.export_c(controller, tmp_path, "plant", precision=precision)
        subprocess.run(["arm-none-eabi-gcc", *chip.split(), "-c", "plant.c"], cwd=tmp_path, check=True)
        names = subprocess.check_output(["arm-none-eabi-nm", "-uj", "plant.o"], cwd=tmp_path, text=True)
        return [name for name in names.split() if not re.fullmatch(r"mem\w+|[a-z]\w*f", name)]

    assert called(with_everything("dual"), "single") == []
    assert "__aeabi_dmul" in called(shipped("lamp"), "double")


@pytest.mark.parametrize(
    ("x0", "changes", "message"),
    [
        (5e6, {"x_ref": 5e6, "u_ref": 5e5, "W": 1e-6, "V": 1e-6}, "state 'x.0.' reaches 5e.06"),
        (0, {"Q": 1e30}, "Q holds 1e\\+30"),
        (0, {"V": 1e-30}, "V holds 1e-30"),
    ],
)
def test_what_will_not_fit_is_named(x0, changes, message, tmp_path):
    controller = sr.Controller(scalar_problem(**changes), [x0], 1e-6, qp_solver="riccati")
    with pytest.warns(RuntimeWarning, match=message):
        sr.export_c(controller, tmp_path, "plant", precision="single")
    with warnings.catch_warnings(action="error"):
        sr.export_c(controller, tmp_path, "plant")


@pytest.mark.parametrize(
    ("changes", "a", "message"),
    [({"Q": 1e40}, 0.9, "Q holds 1e\\+40"), ({}, 1e-50, "parameter 'a' holds 1e-50")],
)
def test_what_no_float_can_hold_is_refused(changes, a, message, tmp_path):
    controller = sr.Controller(scalar_problem(**changes), [0], 1e-6, qp_solver="riccati")
    controller.set_params(a=a)
    with pytest.raises(ValueError, match=message):
        sr.export_c(controller, tmp_path, "plant", precision="single")
    assert not list(tmp_path.iterdir())
    assert sr.export_c(controller, tmp_path, "plant").files
