"""The exported C reports, and refuses, what Python does."""

import ctypes

import numpy as np
import pytest
from cases import scalar_problem
from compilers import require
from exported import REFUSED, Exported, exported_with_everything, with_everything

import srmpc_nb as sr


class Report(ctypes.Structure):
    _fields_ = (
        ("iterations", ctypes.c_int32),
        ("factorisations", ctypes.c_int32),
        ("residual", ctypes.c_double),
    )


@pytest.fixture(autouse=True)
def compiler():
    require("cc")


def report_of(chip):
    multipliers, violations = np.zeros((2, chip.size("HORIZON") + 1, chip.size("ROWS")))
    chip._library.plant_get_report.restype = Report
    return chip.call("get_report", multipliers, violations), multipliers, violations


def test_the_planned_readings_and_the_report_are_pythons():
    chip, controller = exported_with_everything("dual").restarted(), with_everything("dual")
    for y in ([0, 0], [0.1, -0.05], [0.1, -0.1]):
        for each in (chip, controller):
            each.prepare()
            each.feedback(y)
    readings, spreads = np.zeros((2, *controller.plan_y.shape))
    chip.call("get_plan_y", readings, spreads)
    np.testing.assert_allclose(readings, controller.plan_y, atol=1e-8)
    np.testing.assert_allclose(
        spreads[1:], controller.plan_y_std[1:], rtol=0.3
    )  # Python works them out afresh
    (found, multipliers, _), expected = report_of(chip), controller.report
    assert (found.iterations, found.residual) == (expected.iterations, pytest.approx(expected.residual))
    assert expected.multipliers["circle"].max() > 0
    np.testing.assert_allclose(
        multipliers[:, chip.size("CONSTRAINT_ROWS")], expected.multipliers["circle"], rtol=1e-5, atol=1e-8
    )


def test_it_names_the_limit_that_fails_and_flags_a_tolerance_that_is_missed():
    problem = scalar_problem(W=1e-8, V=1e-8, x_max=0, u_min=-0.25, u_max=0.25)
    problem = problem.replace(model=problem.model.with_params(a=1))
    chip = Exported(sr.Controller(problem, [0], 1e-8, objective="nominal", qp_solver="riccati"))
    chip.prepare()
    chip.feedback_state([0.6])
    assert chip.status == sr.Status.INFEASIBLE
    np.testing.assert_allclose(report_of(chip)[2][1:4, chip.size("STATE_ROWS")], [0.35, 0.1, 0], atol=1e-6)

    chip = Exported(sr.Controller(sr.plants.lamp(), [0, 0], [0, 0.1], qp_solver="riccati", tolerance=1e-8))
    chip.prepare()
    chip.feedback_state([0.3, 0.2])
    assert chip.status == sr.Status.NOT_CONVERGED
    assert report_of(chip)[0].residual > 1e-8


def test_neither_lets_a_setter_make_a_soft_limit_hard():
    chip, controller = exported_with_everything("nominal").restarted(), with_everything("nominal")
    assert chip.call("set_constraint", 1, None, None, [0, 0], [0, 0], None) == REFUSED
    with pytest.raises(ValueError, match="penalty"):
        controller.set_constraint("constraints[1]", penalty=0, linear_penalty=0)
    assert chip.call("set_constraint", 1, None, None, [0, 0], [1, 1], None) == 0
