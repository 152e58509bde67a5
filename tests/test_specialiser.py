"""Kernels are plain Python, so running them as they stand checks the specialiser, the lanes and Numba."""

import copy

import numpy as np
import pytest
from cases import noisy_everything, twisted_problem

import srmpc_nb as sr
from srmpc_nb.compiler.parts import run_as_python
from srmpc_nb.kernels.mpc import step

READINGS = [[0.1, 0], [0.3, np.nan], [-0.2, 0.4], [1e9, 0.1], [0.1, -0.3]]


def limited(integrator):
    limits = {"du_max": 0.05, "u_max": 0.2, "x_max": 0.1, "x_penalty": 5, "barrier": 1e-3, "input_delay": 1}
    return twisted_problem(np.random.default_rng(0), integrator, x_ref=[1, -1], **limits)


CASES = pytest.mark.parametrize(
    ("problem", "solver"),
    [
        (lambda: limited("rk4"), "riccati"),
        (lambda: limited("rk4"), "quadprog"),
        (lambda: limited("implicit"), "riccati"),
        (noisy_everything, "quadprog"),
    ],
)


@CASES
def test_compiled_kernels_do_what_their_source_does(problem, solver):
    controller = sr.Controller(problem(), [0, 0], 0.1, qp_solver=solver)
    other = copy.copy(controller)
    values = other._ws.plain_values()
    for y in READINGS:
        controller.prepare()
        with np.errstate(all="ignore"):
            run_as_python(step.prepare, values, False)
            values["y"][:] = y
            run_as_python(step.feedback, values, False)
        np.testing.assert_allclose(controller.feedback(y), values["answer"], atol=1e-11)
        np.testing.assert_allclose(controller.loss_gradient, values["sigma"][1:7], atol=1e-11)
        assert controller.status == values["status"]


@CASES
def test_each_field_has_its_role(problem, solver):
    """Scratch may hold anything between steps, and no step changes what is fixed."""
    controller = sr.Controller(problem(), [0, 0], 0.1, qp_solver=solver)
    spoilt = copy.copy(controller)
    ws, fields = spoilt._ws, spoilt._ws.layout.fields
    fixed = {name: getattr(ws, name).copy() for name, field in fields.items() if field.role == "fixed"}
    for y in READINGS:
        ws.set(**{name: 99 if f.whole else np.nan for name, f in fields.items() if f.role == "scratch"})
        for each in (controller, spoilt):
            each.prepare()
        np.testing.assert_array_equal(spoilt.feedback(y), controller.feedback(y))
        assert spoilt.status == controller.status
    for name, value in fixed.items():
        np.testing.assert_array_equal(getattr(ws, name), value, name)
