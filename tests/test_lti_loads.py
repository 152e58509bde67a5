"""A linear plant's operating point, its disturbances, and the bias that removes an offset."""

import control
import numpy as np
import pytest
from transfer import evaluated, readings

import srmpc_nb as sr

s = control.tf("s")
# Each has two states, so that they share a size.
PLANTS = {
    "integrating": 0.2 / (s * (3 * s + 1)),
    "twice integrating": 0.1 / s**2,
    "unstable": 1 / ((8 * s - 1) * (s + 1)),
    "undamped": 0.1 / (s**2 + 0.1),
    "stable": 1 / ((8 * s + 1) * (s + 1)),
}
ROOM = control.ss(
    [[-0.5, 0.2], [0.1, -0.3]],
    [[1, 0.4, 0], [0.3, -1, 2]],
    [[1, 0], [1, 1]],
    [[0, 0, 0.5], [0.2, 0, 0]],
    inputs=["outside", "heater", "sun"],
)


@pytest.mark.parametrize(
    "arguments",
    [
        {"disturbances": {"weather": [0, 2]}, "input_names": ["heater"]},
        {"disturbances": {"weather": ["outside", "sun"]}, "input_names": "heater"},
        {"disturbances": {"weather": ["a", 2]}, "input_names": ["a", "heater", "b"]},
    ],
)
def test_disturbances_act_as_the_inputs_that_they_were(arguments):
    rest = [5, 2e3, 300], [293, 1e5]
    model = sr.Model.from_lti(ROOM, dt=0.5, dead_time=1, operating_point=rest, **arguments)
    assert (model.input_names, model.params["weather"].tolist()) == (("heater",), [5, 300])
    np.testing.assert_array_equal(readings(model, [2e3], 5), [rest[1]] * 5)
    expected = control.forced_response(ROOM, 0.5 * np.arange(11), np.outer([1, 3, -2], np.ones(11))).outputs
    found = readings(model.with_params(weather=[6, 298]), [2003], 12) - rest[1]
    np.testing.assert_allclose(found, np.r_[np.zeros((2, 2)), expected.T[1:]], atol=1e-10)


def test_a_disturbance_that_the_operating_point_leaves_out_rests_at_0():
    model = sr.Model.from_lti(ROOM, dt=1, disturbances={"sun": 2, "cold": 0}, operating_point=(7, [1, 2]))
    assert list(model.params.items())[1:] == [("sun", 0), ("cold", 0)]
    np.testing.assert_array_equal(readings(model, [7], 3), [[1, 2]] * 3)
    gain = readings(model.with_params(sun=1), [7], 200)[-1] - [1, 2]
    np.testing.assert_allclose(gain, ROOM.dcgain()[:, 2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"disturbances": [0]}, "must map names"),
        ({"disturbances": {"bias": 0}}, 'cannot name "bias"'),
        ({"disturbances": {"a": 3}}, "limit of 2"),
        ({"disturbances": {"a": 0.5}}, "must be an integer"),
        ({"disturbances": {"a": "wind"}}, "names are .'outside'"),
        ({"disturbances": {"a": 0, "b": "outside"}}, "inputs of their own"),
        ({"disturbances": {"a": []}}, "inputs of their own"),
        ({"disturbances": {"a": [0, 1, 2]}}, "no input for the controller"),
        ({"operating_point": 20}, r"must be \(u, y\)"),
        ({"operating_point": ([1, 2], 0)}, r"u must have shape \(3,\)"),
        ({"operating_point": (0, [1, 2, 3])}, r"y must have shape \(2,\)"),
        ({"operating_point": (0, np.nan)}, "y must not contain NaN"),
    ],
)
def test_what_makes_no_sense_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sr.Model.from_lti(ROOM, dt=1, **arguments)


def test_the_bias_of_a_stable_plant_only_shifts_its_readings():
    model = sr.Model.from_lti(ROOM, dt=1).with_params(bias=[1, -2])
    np.testing.assert_array_equal(readings(model, [0, 0, 0], 5), [[1, -2]] * 5)


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-6, 1e7, 1e-4), (1e5, 1e-3, 1e3)])
@pytest.mark.parametrize(
    ("table", "dead_time"),
    [
        ([[1 / s**3]], 2.5),
        ([[1 / s, 1 / (s + 1)], [0 * s, 2 / (s + 1)]], 0),
        ([[1 / s], [2 / (s * (s + 1))]], 0),
        ([[1 / s], [2 / (s * (s + 1))]], [0, 2]),
        ([[1 / s, 1 / (s - 0.2)], [1 / (s + 1), -1 / s]], [[0, 1], [2, 0.5]]),
    ],
)
def test_every_mode_and_the_bias_can_be_told_apart(table, dead_time, units):
    """That is so if a filter which is corrected through the bias alone is stable."""
    table = [
        [in_units(g, units[0] ** j, units[1] ** i, units[2]) for j, g in enumerate(row)]
        for i, row in enumerate(table)
    ]
    model = sr.Model.from_lti(table, dt=units[2], dead_time=np.multiply(dead_time, units[2]))
    A, C = (evaluated(model, name)[:, : model.nx] for name in ("jacobian", "measure_jacobian"))
    L = np.column_stack([evaluated(model.with_params(bias=each), "rhs") for each in np.eye(model.ny)])
    assert np.abs(np.linalg.eigvals(A - L @ C)).max() < 0.6


def in_units(system, u, y, time):
    top, bottom = (each[0][0] * time ** np.arange(len(each[0][0]))[::-1] for each in (system.num, system.den))
    return control.tf(top * y / u, bottom)


def tracking(model, u=1, y=1, **settings):
    goal = {"outputs": model.measure, "output_ref": 21 * y, "output_weight": 1 / y**2, "R_du": 5 / u**2}
    problem = sr.Problem(model, horizon=20, u_ref=50 * u, W=0, V=1e-10 * y**2, **goal, **settings)
    return sr.Controller(problem, [0, 0], 0, objective="nominal")  # adaptation would hide an offset


@pytest.mark.parametrize(("u", "y", "dt"), [(1, 1, 1), (1e-5, 1e6, 1e-3)])
@pytest.mark.parametrize("name", PLANTS)
def test_learning_the_bias_leaves_no_offset(name, u, y, dt):
    system, rest = in_units(PLANTS[name], u, y, dt), {"dt": dt, "operating_point": (50 * u, 20 * y)}
    plant = sr.Model.from_lti([[1.1 * system, system]], disturbances={"load": 1}, **rest)
    learnt = {"bias": sr.Estimate(1e-2 * y**2, 1e-10 * y**2)}
    controller = tracking(sr.Model.from_lti(system, **rest), u, y, estimate=learnt)
    run = sr.simulate(controller, 400, plant=plant.with_params(load=0.3 * u))
    assert run.y[-100:].mean() / y == pytest.approx(21, abs=1e-4)
    at_rest = (1 / PLANTS[name]).dcgain()
    assert run.u[-100:].mean() / u == pytest.approx(50 + (at_rest - 0.3) / 1.1, abs=1e-4)
    assert not run.status[-100:].any()


@pytest.mark.parametrize("name", ["stable", "integrating"])
def test_an_lqr_terminal_cost_follows_the_learnt_bias(name):
    system, rest = PLANTS[name], {"dt": 1, "operating_point": (50, 20)}
    plant = sr.Model.from_lti([[1.1 * system, system]], disturbances={"load": 1}, **rest)
    learnt = {"bias": sr.Estimate(1e-2, 1e-10)}
    controller = tracking(sr.Model.from_lti(system, **rest), estimate=learnt, P_N="lqr")
    run = sr.simulate(controller, 400, plant=plant.with_params(load=0.3))
    assert run.y[-100:].mean() == pytest.approx(21, abs=1e-4)


def loaded_tank():
    table = [[PLANTS["integrating"], -PLANTS["integrating"]]]
    return sr.Model.from_lti(table, dt=1, disturbances={"drain": 1}, operating_point=([50, 4], 20))


def test_a_disturbance_is_learnt():
    controller = tracking(loaded_tank(), estimate={"drain": sr.Estimate(1, 1e-10)})
    run = sr.simulate(controller, 200, plant=loaded_tank().with_params(drain=4.5))
    assert controller.params["drain"] == pytest.approx(4.5, abs=1e-3)
    assert run.y[-50:].mean() == pytest.approx(21, abs=1e-4)


def test_a_disturbance_is_forecast():
    """With W and cov0 at 0 the filter ignores the sensor, so only the forecast can tell."""
    run = sr.simulate(tracking(loaded_tank(), forecast={"drain": np.repeat([4, 4.5], 100)}), 200)
    assert run.u[99, 0] > 50.1
    assert (run.y[-50:].mean(), run.u[-1, 0]) == pytest.approx((21, 50.5), abs=1e-4)


def test_a_plant_that_rests_elsewhere_is_scored_by_its_own_output():
    model, plant = (sr.Model.from_lti(PLANTS["stable"], dt=1, operating_point=(50, y)) for y in (20, 23))
    run = sr.simulate(tracking(model, estimate={"bias": sr.Estimate(0)}), 30, plant=plant)
    np.testing.assert_allclose(run.outputs[:30], run.y, atol=1e-4)
