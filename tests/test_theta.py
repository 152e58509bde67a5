"""What is estimated but not controlled acts as a state would, and has no room in the QP."""

import functools

import numpy as np
import pytest

import srmpc_nb as sr
from srmpc_nb.problem import lowering

MEAN, DECAY, DRIFT, PRIOR = 0.4, 0.8, 0.01, 0.2
SHARED = {"horizon": 8, "R": 0.1, "V": 0.01, "u_min": -1, "u_max": 1, "x_penalty": 50}


@pytest.mark.parametrize("objective", ["nominal", "dual"])
def test_a_load_that_decays_gives_the_inputs_of_a_state_that_does(objective, monkeypatch):
    def step(x, u, p):
        return [0.9 * x[0] + u[0] + x[1], MEAN + DECAY * (x[1] - MEAN)]

    as_state = sr.Problem(
        sr.Model.from_map(step, nx=2, nu=1),
        Q=[1, 0],
        C=[[1, 0]],
        W=[1e-3, DRIFT],
        x_max=[0.1, np.inf],
        **SHARED,
    )
    theirs = sr.Controller(as_state.replace(P_N=[1, 0]), [0, MEAN], [0.01, PRIOR], objective=objective)
    model = sr.Model.from_map(lambda x, u, p: 0.9 * x + u + p["load"], nx=1, nu=1, params={"load": MEAN})
    as_theta = sr.Problem(
        model, Q=1, P_N=1, W=1e-3, x_max=0.1, estimate={"load": sr.Estimate(PRIOR, DRIFT)}, **SHARED
    )
    monkeypatch.setattr(lowering, "layout_of", functools.partial(lowering.layout_of, decays=True))
    ours = sr.Controller(as_theta, [0], 0.01, objective=objective)
    ours._ws.set(decay=DECAY)
    ours.reset([0], 0.01)
    assert ours._ws.dw.shape[1] == 2
    for y in np.random.default_rng(0).normal(0, 0.3, 20):
        for controller in (ours, theirs):
            controller.prepare()
        assert ours.feedback([y]) == pytest.approx(theirs.feedback([y]), abs=1e-6)
        np.testing.assert_allclose(ours.cov, theirs.cov, atol=1e-12)
    assert ours.params["load"] == pytest.approx(theirs.x_hat[1])
