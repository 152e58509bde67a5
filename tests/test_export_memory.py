"""The C of a small dual controller keeps no Runge-Kutta points of the whole plan."""

import functools

import numpy as np
import pytest
from exported import Exported

import srmpc_nb as sr

START = [-1, 0.1, 0, 0.5], 1e-3


def car_rates(x, u, p):
    return [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), x[3] * u[1], u[0] - p["drag"] * x[3] ** 3]


@functools.cache
def car(substeps):
    """Its path runs through a disc."""
    model = sr.Model.from_ode(car_rates, nx=4, nu=2, dt=0.1, substeps=substeps, params={"drag": 0.1})
    path = np.outer(np.arange(200), [0.05, 0, 0, 0]) + np.array([-1, 0, 0, 0.5])
    disc = sr.Constraint(lambda x, u, p: (x[0] - 1) ** 2 + (x[1] - 0.1) ** 2, lower=0.09)
    costs = {"Q": [1, 1, 0.01, 0.01], "R": 0.01, "x_ref": path, "u_min": -2, "u_max": 2}
    return sr.Problem(model, horizon=20, constraints=[disc], C=np.eye(2, 4), W=1e-3, V=1e-4, **costs)


def test_a_dual_controller_fits_32_kib_whatever_its_substeps(tmp_path):
    problems = car(None), car(4), car(None).replace(constraints=[], x_min=-20, x_max=20)
    controllers = (sr.Controller(each, *START, objective="dual", qp_solver="riccati") for each in problems)
    sizes = [sr.export_c(each, tmp_path, "car", precision="single").ram_bytes for each in controllers]
    assert max(sizes) < 32 * 1024


@pytest.mark.parametrize("substeps", [None, 4])
def test_the_c_finds_the_points_again_that_python_keeps(substeps):
    """The drag makes the plan take more substeps than the later passes have room for."""
    controller = sr.Controller(car(substeps), *START, qp_solver="riccati")
    controller.prepare()
    controller.feedback(START[0][:2])
    controller.set_params(drag=40)
    chip, x = Exported(controller), np.array(START[0])
    for _ in range(15):
        controller.prepare()
        chip.prepare()
        u = controller.feedback(x[:2])
        np.testing.assert_allclose(chip.feedback(x[:2]), u, atol=1e-8)
        x = controller.problem.model.step(x, u)
    assert substeps or controller._ws.extra_substeps > 0
    assert np.abs(controller.loss_gradient).max() > 1e-5
