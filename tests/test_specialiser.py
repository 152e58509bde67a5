"""Kernels are plain Python, so running them as they stand checks the specialiser, the lanes and Numba."""

from types import SimpleNamespace

import numpy as np
import pytest
from cases import twisted_problem

import srmpc_nb as sr
from srmpc_nb.compiler.layout import FIELDS
from srmpc_nb.kernels import step


@pytest.mark.parametrize(
    ("integrator", "solver"), [("rk4", "riccati"), ("rk4", "quadprog"), ("implicit", "riccati")]
)
def test_compiled_kernels_do_what_their_source_does(integrator, solver):
    limits = {"du_max": 0.05, "u_max": 0.2, "x_max": 0.1, "x_penalty": 5, "barrier": 1e-3, "input_delay": 1}
    problem = twisted_problem(np.random.default_rng(0), integrator, x_ref=[1, -1], **limits)
    controller, other = (sr.Controller(problem, [0, 0], 0.1, qp_solver=solver) for _ in range(2))
    layout = other._ws.layout
    fields = {name: getattr(other._ws, name) for name in FIELDS}
    plain = {name: value.copy() if value.ndim else value.item() for name, value in fields.items()}
    ws = SimpleNamespace(**layout.constants, **layout.model.functions(), **plain)
    for y in [[0.1, 0], [0.3, np.nan], [-0.2, 0.4], [1e9, 0.1], [0.1, -0.3]]:
        controller.prepare()
        step.prepare(ws, 0)
        ws.y[:] = y
        step.feedback(ws)
        np.testing.assert_allclose(controller.feedback(y), ws.answer, atol=1e-11)
        np.testing.assert_allclose(controller.loss_gradient, ws.sigma[1:7], atol=1e-11)
        assert controller.status == ws.status
