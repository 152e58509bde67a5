"""On a large plant, stages take turns with the dual gradient."""

import copy
import functools

import numpy as np
import pytest
from exported import Exported

import srmpc_nb as sr

ROOMS = 5


def rates(x, u, p):
    """Lamps as in `plants.lamp`, whose levels leak into each other. Only their glows are read."""
    glow, level = x[:ROOMS], x[ROOMS:]
    flow = 0.05 * (np.roll(level, 1) - level) - 0.1 * level - 0.05 * level**3
    return [*(level * u[1] - glow), *(flow + u[0] * np.linspace(0.5, 1.5, ROOMS))]


@functools.cache
def first_controller(light):
    """Dear light is bought only as it pays, so the gradient decides that input."""
    problem = sr.Problem(
        sr.Model.from_ode(rates, nx=2 * ROOMS, nu=2, dt=0.5),
        horizon=20,
        Q=np.repeat([0.01, 1], ROOMS),
        R=[0.1, light],
        x_ref=np.repeat(np.tile([0.0, 0.5], 20), 100)[:, None] * np.repeat([0, 1], ROOMS),
        u_ref=[0, 1 / (1 + light)],
        **{"u_min": [-2, 0], "u_max": [2, 1], "x_max": np.repeat([np.inf, 0.7], ROOMS)},
        **{"C": np.eye(ROOMS, 2 * ROOMS), "W": np.repeat([0, 2e-3], ROOMS), "V": 1e-3},
    )
    return sr.Controller(problem, np.zeros(2 * ROOMS), 0.01, qp_solver="riccati")


def closed_loop(controller, steps, whole=False):
    """The mean cost, the shares of the samples beyond the limit and in turns, and the readings."""
    problem, rng, x, rows, readings = (
        controller.problem,
        np.random.default_rng(0),
        np.zeros(2 * ROOMS),
        [],
        [],
    )
    for k in range(steps):
        controller._ws.settled[...] *= not whole
        turn = int(controller._ws.turn)
        controller.prepare()
        readings.append(rng.normal(x[:ROOMS], 1e-3**0.5))
        u = controller.feedback(readings[-1])
        dx, du = x - problem.x_ref[k], u - problem.u_ref
        rows.append(
            [(dx @ problem.Q @ dx + du @ problem.R @ du) / 2, x[-1] > 0.7, controller._ws.turn != turn]
        )
        x = rng.normal(problem.model.step(x, u), np.sqrt(np.diag(problem.W)))
    return *np.mean(rows, axis=0), readings


@pytest.mark.parametrize("light", [3, 100])
def test_turns_keep_the_cost_and_the_risk(light):
    own, whole = (closed_loop(copy.copy(first_controller(light)), 3000, each) for each in (False, True))
    assert own[0] == pytest.approx(whole[0], rel=0.01)
    assert own[1] <= max(whole[1] + 0.002, 0.01)
    assert whole[2] == 0 < own[2]


def test_a_turn_finds_the_gradient_of_its_stages_and_a_setter_that_of_all():
    controller = copy.copy(first_controller(3))
    closed_loop(controller, 50)
    for turn, stages in (0, slice(16, 21)), (16, slice(8, 16)), (8, slice(8)), (0, slice(21)):
        own, whole, ahead = (copy.copy(controller) for _ in range(3))
        # A turn goes on from the last one's Σ̄, which is a sample old. Here it gets the present one.
        ahead._ws.set(turn=0, settled=1, damping=0, wants_slopes=0)
        for _ in range((24 - turn) // 8 % 3):
            ws = ahead._ws
            ahead = copy.copy(controller)
            ahead._ws.set(turn=ws.turn, turn_adjoint=ws.turn_adjoint, settled=1, damping=0, wants_slopes=0)
            ahead.prepare()
        adjoint = ahead._ws.turn_adjoint
        for each, settled in (own, 1), (whole, 0):
            each._ws.set(turn=turn, settled=settled, damping=0, wants_slopes=0, turn_adjoint=adjoint)
            if stages == slice(21):
                each.set_noise(V=2e-3)
            each.prepare()
        same = np.isclose(own._ws.relaxed_gradient, whole._ws.relaxed_gradient, rtol=1e-9, atol=0)
        assert np.flatnonzero(same[:20].all(axis=1)).tolist() == list(range(20))[stages]
        assert own.plan_std == pytest.approx(whole.plan_std, rel=1e-9)


def test_a_restored_controller_and_the_c_take_the_same_turns(tmp_path):
    controller, restored = copy.copy(first_controller(3)), copy.copy(first_controller(3))
    readings = closed_loop(copy.copy(controller), 80)[-1]
    chip = Exported(controller)
    for k, y in enumerate(readings):
        if k == 41:
            controller.save(tmp_path / "saved")
            restored.restore(tmp_path / "saved")
        inputs = [each.prepare() or each.feedback(y) for each in [controller, chip] + [restored] * (k >= 41)]
        assert np.ptp(inputs, axis=0).max() < 1e-8
