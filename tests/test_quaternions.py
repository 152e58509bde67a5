"""A satellite, whose attitude is a quaternion."""

import functools

import numpy as np
import pytest
from exported import Exported
from scipy.spatial.transform import Rotation

import srmpc_nb as sr

INERTIA, Q = np.array([2.0, 3, 4]), slice(0, 4)
START = np.r_[0, 0, 0, 1, np.zeros(3)]
TURN = Rotation.from_rotvec(np.radians(100) * np.array([2, -1, 2]) / 3)


def spin(x, u, p):
    (*v, s), w = x[Q], x[4:]
    torque = u + p["drag"] - np.cross(w, INERTIA * w)
    return [(s * w + np.cross(v, w)) / 2, -np.dot(v, w) / 2, torque / INERTIA]


@functools.cache
def satellite(sign=1, **changes):
    model = sr.Model.from_ode(spin, nx=7, nu=3, dt=0.25, substeps=1, params={"drag": 0})
    settings = {"Q": [10] * 4 + [1] * 3, "R": 1, "W": 1e-6, "V": 1e-5, "u_min": -0.5, "u_max": 0.5}
    target = np.r_[sign * TURN.as_quat(), 0, 0, 0]
    return sr.Problem(model, horizon=8, x_ref=target, quaternion_states=[[0, 1, 2, 3]], **settings | changes)


def controller(problem=None, x0=START, objective="nominal"):
    return sr.Controller(problem or satellite(), x0, 1e-4, objective=objective, qp_solver="riccati")


def degrees_off(states):
    return np.degrees((Rotation.from_quat(states[:, Q]) * TURN.inv()).magnitude())


@pytest.mark.parametrize(
    ("objective", "P_N"), [("nominal", None), ("nominal", "lqr"), ("dual", None), ("self-reflective", None)]
)
@pytest.mark.slow("self-reflective")
def test_it_turns_the_short_way_to_either_sign(objective, P_N):
    loops = (controller(satellite(sign, P_N=P_N), objective=objective) for sign in (1, -1))
    run, opposite = (sr.simulate(loop, 150) for loop in loops)
    np.testing.assert_allclose(opposite.u, run.u, atol=1e-6)
    assert opposite.mean_cost == pytest.approx(run.mean_cost, rel=1e-6)
    assert degrees_off(run.x).max() < 103
    assert degrees_off(run.x)[-20:].mean() < 2
    assert not run.status.any()
    for states in (run.x, run.x_hat):
        np.testing.assert_allclose(np.linalg.norm(states[:, Q], axis=1), 1, atol=1e-12)


def test_so_does_a_plan():
    plan, opposite = (
        sr.solve(satellite(sign, P_N="lqr"), START, 1e-4, objective="nominal") for sign in (1, -1)
    )
    assert plan.converged
    np.testing.assert_allclose(opposite.u, plan.u, atol=1e-7)
    np.testing.assert_allclose(np.linalg.norm(plan.x[:, Q], axis=1), 1, atol=1e-8)
    np.testing.assert_allclose(np.einsum("kij,kj->ki", plan.cov[:, :, Q], plan.x[:, Q]), 0, atol=1e-11)


def test_the_filter_is_consistent_and_its_covariance_is_tangent():
    loop = controller()
    run = sr.simulate(loop, 3000)
    assert np.mean(((run.x - run.x_hat) / run.x_std) ** 2) == pytest.approx(1, abs=0.06)
    np.testing.assert_allclose(loop.cov[:, Q] @ loop.x_hat[Q], 0, atol=1e-18)


@pytest.mark.parametrize("way", ["feedback", "feedback_state"])
def test_signs_of_readings_states_and_references_change_nothing(way):
    states, signs = sr.simulate(controller(), 60).y, np.random.default_rng(0).choice([-1, 1], (100, 1))
    table = np.tile(satellite().x_ref, (100, 1))
    plain, flipping = (
        controller(),
        controller(satellite().replace(x_ref=table * np.where(np.arange(7) < 4, signs, 1))),
    )
    for state, sign in zip(states, signs, strict=False):
        plain.prepare(), flipping.prepare()
        flipped = np.r_[sign * state[Q], state[4:]]
        assert getattr(flipping, way)(flipped) == pytest.approx(getattr(plain, way)(state), abs=1e-9)
    assert np.linalg.norm(flipping.x_hat[Q]) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("drag", [0, 0.05])
def test_a_limit_on_the_attitude_keeps_its_risk(drag):
    """The scalar part may not fall below 0.9, which is mostly along the quaternion itself."""
    problem = satellite(W=1e-5).replace(x_min=np.where(np.arange(7) == 3, 0.9, -np.inf), x_risk=0.05)
    run = sr.simulate(controller(problem, objective="dual"), 6000, plant=problem.model.with_params(drag=drag))
    assert np.mean(run.x[200:, 3] < 0.9) < 0.05
    assert run.x[200:, 3].mean() - 0.9 < 2.5 * run.x[200:, 3].std()


def test_the_c_does_the_same():
    loop = controller(satellite(-1))
    exported, run = Exported(loop), sr.simulate(loop, 40)
    for y, u in zip(run.y, run.u, strict=True):
        exported.prepare()
        np.testing.assert_allclose(exported.feedback(y), u, atol=1e-7)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"quaternion_states": [[0, 1, 2]]}, "lists of four"),
        ({"quaternion_states": [[0, 1, 2, 2]]}, "comes twice"),
        ({"angle_states": [3]}, "comes twice"),
        ({"x_ref": 0}, "x_ref needs a quaternion"),
    ],
)
def test_what_is_no_rotation_is_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        satellite().replace(**changes)


def test_so_is_a_start_a_reference_or_an_outside_estimate_of_zeros():
    with pytest.raises(ValueError, match="x0 needs a quaternion"):
        controller(x0=np.zeros(7))
    loop = controller()
    with pytest.raises(ValueError, match="x_ref needs a quaternion"):
        loop.set_reference(x_ref=np.zeros(7))
    loop.prepare()
    loop.feedback_state(np.zeros(7))
    assert loop.status & sr.Status.MEASUREMENT_REJECTED
    np.testing.assert_array_equal(loop.x_hat, START)
