"""A model with other states as the plant, and what a run says of a state that is not known."""

import csv
import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.signal import lti

import srmpc_nb as sr
from srmpc_nb.sim.inference import inferred_states

ORDINARY = {"objective": "nominal", "qp_solver": "riccati"}


def lag(dead_time, gain=2):
    return sr.Model.from_lti(lti([gain], [10, 1]), dt=1, dead_time=dead_time)


def tracking(dead_time=1, x0=None, **changes):
    model = lag(dead_time)
    settings = {"outputs": model.measure, "output_ref": 1, "R": 0, "R_du": 1, "W": 1e-8, "V": 1e-2}
    problem = sr.Problem(model, horizon=20, **settings | changes)
    return sr.Controller(problem, x0 or [0] * model.nx, 1e-4, **ORDINARY)


def response(model, u):
    x, readings = np.zeros(model.nx), []
    for each in u:
        readings.append(model.measure(x, each))
        x = model.step(x, each)
    return np.array(readings)


@pytest.mark.parametrize("plant", [(3, 3), (1, 3)], ids=["another dead time", "as many states"])
def test_it_is_scored_by_what_the_plant_did_and_not_by_the_estimate(plant):
    controller, plant = tracking(W=0), lag(*plant)
    run = sr.simulate(controller, 80, plant=plant)
    truth = response(plant, run.u)
    believed = controller.problem.model.measure(run.x_hat[-1], run.u[-1])
    assert truth[-1] > 1.4 and believed < 1.1  # the filter trusts its wrong model
    np.testing.assert_allclose(run.outputs, truth, atol=1e-9)
    moves = np.diff(run.u[:, 0], prepend=0)
    np.testing.assert_allclose(run.cost, ((truth[:, 0] - 1) ** 2 + moves**2) / 2, atol=1e-9)
    assert np.std(run.y - truth) == pytest.approx(0.1, rel=0.25)
    assert np.isnan(run.x).all() and not run.state_known and tuple(run.plant) == plant.state_names


def test_a_transfer_function_with_as_many_states_keeps_the_problems_noise_and_start():
    plant = lag(1, gain=3)
    run = sr.simulate(tracking(x0=[3, 0.4], W=1e-2), 300, plant=plant)
    states = np.array(list(run.plant.values())).T
    noise = states[1:] - [plant.step(x, u) for x, u in zip(states[:-1], run.u, strict=False)]
    np.testing.assert_allclose(states[0], [3, 0.4])
    np.testing.assert_allclose(noise.var(axis=0), 1e-2, rtol=0.25)


def test_it_starts_where_the_controller_expects_with_the_past_input_in_its_dead_time():
    controller, plant = tracking(x0=[3, 0.4], u_ref=0.4), lag(3)
    expected = controller.problem.model.measure([3, 0.4], [0.4])
    run = sr.simulate(controller, 2, plant=plant)
    start = [rows[0] for rows in run.plant.values()]
    np.testing.assert_allclose([*plant.measure(start, [0.4]), *start[1:]], [*expected, 0.4, 0.4, 0.4])
    run = sr.simulate(controller, 2, plant=plant, true_x0=[1, 2, 3, 4])
    assert [rows[0] for rows in run.plant.values()] == [1, 2, 3, 4]


def test_a_nonlinear_plant_starts_at_the_expected_reading_or_asks_for_true_x0():
    def tanks(measure):
        def step(x, u, p):
            return [x[0] + u[0] - 0.5 * np.sqrt(x[0]), x[1] + 0.5 * np.sqrt(x[0]) - 0.2 * x[1], x[1]]

        return sr.Model.from_map(step, nx=3, nu=1, measure=measure)

    controller = tracking(x0=[3, 0.4], u_ref=0.4)
    expected = controller.problem.model.measure([3, 0.4], [0.4])[0]
    with pytest.raises(ValueError, match="Give true_x0"):
        sr.simulate(controller, 2, plant=tanks(lambda x, u, p: [-(x[2] ** 2)]))
    run = sr.simulate(controller, 2, plant=tanks(lambda x, u, p: [np.log(x[2])]))
    np.testing.assert_allclose([rows[0] for rows in run.plant.values()], [0.64, 2, np.exp(expected)])


def lamp_with(*names):
    """A map with the lamp's inputs, whose states are the given ones of these."""
    every = ("glow", "level", "flow")
    A = np.array([[0.6, 0, 0], [0, 0.95, 0.5], [0, 0, 0.5]])
    B, order = np.array([[0, 0.01], [0, 0], [0.5, 0]]), [every.index(name.lower()) for name in names]
    return sr.Model.from_linear(A[np.ix_(order, order)], B[order], dt=0.5, state_names=names)


def lamp_controller(lamp):
    return sr.Controller(lamp.replace(u_ref=[0.1, 0]), [0.2, 0.5], [0, 0.1])


def test_states_of_the_same_name_are_known_and_get_the_sensor_and_the_noise(lamp):
    plant = lamp_with("flow", "level", "glow")
    run = sr.simulate(lamp_controller(lamp), 300, plant=plant)
    states = np.array(list(run.plant.values())).T
    assert run.state_known and run.x_inferred is None
    np.testing.assert_array_equal(run.x, states[:, [2, 1]])
    np.testing.assert_allclose(states[0], [0.1, 0.5, 0.2])
    assert np.std(run.y[:, 0] - run.plant["glow"]) == pytest.approx(0.01, rel=0.15)
    noise = states[1:] - [plant.step(x, u) for x, u in zip(states[:-1], run.u, strict=False)]
    np.testing.assert_allclose(noise.var(axis=0), [0, 0.05, 1e-6], rtol=0.25, atol=1e-20)


def test_a_problem_says_what_its_other_states_read(lamp):
    plant = lamp_with("Flow", "level", "Glow")
    with pytest.raises(ValueError, match="C does not say what its sensors read"):
        sr.simulate(lamp_controller(lamp), 5, plant=plant)
    stated = sr.Problem(plant, horizon=1, Q=1, R=1, C=[[0, 0, 2]], W=1e-6, V=0, input_delay=1)
    run = sr.simulate(lamp_controller(lamp), 20, plant=stated)
    assert np.isnan(run.x).tolist() == [[True, False]] * 20
    np.testing.assert_allclose(run.x_inferred, np.c_[2 * run.plant["Glow"], run.plant["level"]])
    assert run.plant["Glow"][0] == pytest.approx(0.1)


def test_a_plant_with_other_inputs_or_readings_is_refused(lamp):
    two_readings = sr.Model.from_lti([[lti([1], [1, 1])], [lti([1], [2, 1])]], dt=1)
    for plant, message in ((lamp.model, "nu and dt"), (two_readings, "must give 1 readings")):
        with pytest.raises(ValueError, match=message):
            sr.simulate(tracking(), 5, plant=plant)
    with pytest.raises(TypeError, match="plant must be a Model, a Problem, a Simulator"):
        sr.simulate(tracking(), 5, plant="Pendulum-v1")


def test_controllers_with_other_states_meet_one_plant_from_one_start():
    """Inputs that are pinned leave only the plant to decide the cost."""
    controllers = {str(dead): tracking(dead, u_min=0, u_max=0) for dead in (1, 3)}
    plant = controllers["3"].problem.replace(W=1e-2)
    with pytest.warns(UserWarning, match="differ in") as caught:
        result = sr.compare(controllers, 20, plant=plant, seeds=3, workers=1, progress=False)
    assert "starting state" not in str(caught[0].message)
    np.testing.assert_allclose(result.costs["1"], result.costs["3"], rtol=1e-9)
    assert np.ptp(result.costs["1"]) > 1e-3 and result.inferred == ("1",)
    assert "inferred" in result.plot().axes[0].get_xlabel()
    plt.close("all")


def test_a_nonlinear_sensor_decides_an_angle_in_any_units():
    def inferred(unit):
        def measure(x, u, p):
            return [np.cos(x[0] / unit), np.sin(x[0] / unit), unit * (x[1] + x[2])]

        model = sr.Model.from_map(lambda x, u, p: x + u[0], nx=3, nu=1, measure=measure)
        problem = sr.Problem(model, horizon=1, Q=1, R=1, W=1, V=[1e-4, 1e-4, 1e-4 * unit**2])
        columns = {"x": np.full((1, 3), np.nan), "u_before": np.zeros((1, 1))}
        columns |= {"estimate": np.array([[6 * unit, 0, 0]]), "variance": np.array([[unit**2, 1, 4]])}
        readings = np.array([[np.cos(0.5), np.sin(0.5), 5 * unit]])
        return inferred_states(problem, columns, readings, np.zeros((1, 0)))[0] / [unit, 1, 1]

    np.testing.assert_allclose([inferred(1), inferred(1e6)], [[0.5 + 2 * np.pi, 1, 4]] * 2)


def test_such_a_run_plots_saves_and_writes_what_is_known(tmp_path):
    run = dataclasses.replace(sr.simulate(tracking(), 12, plant=lag(3)), ended=True)
    run.save(tmp_path / "run.npz")
    np.testing.assert_equal(vars(sr.Run.load(tmp_path / "run.npz")), vars(run))
    run.to_csv(tmp_path / "run.csv")
    with open(tmp_path / "run.csv", encoding="utf-8-sig", newline="") as file:
        *_, before, last = csv.DictReader(file)
    assert (last["x.x[0]"], before["ended"], last["ended"], last["diverged"]) == ("", "0", "1", "0")
    assert float(last["x_inferred.x[0]"]) == run.x_inferred[-1, 0]
    assert float(last["plant.x[3]"]) == run.plant["x[3]"][-1]
    figure = run.plot()
    labels = {line.get_label() for panel in figure.axes for line in panel.lines}
    assert "inferred state" in labels and "true state" not in labels
    assert "at the inferred state, ended by the plant" in figure.get_suptitle()
    plt.close("all")
