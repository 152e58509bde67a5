"""Systems of python-control and SciPy mean here what they mean there, in any units."""

import control
import numpy as np
import pytest
from scipy import signal
from transfer import evaluated, step_responses, value_at

import srmpc_nb as sr

LAG = 1 - 0.9 ** np.arange(10)


@pytest.mark.parametrize("make", [control.tf, lambda *given: signal.dlti(*given[:2], dt=given[2])])
@pytest.mark.parametrize("own", [1, 1.0, 0.5, True])
def test_only_true_is_any_sample_time(make, own):
    system = make([0.1], [1, -0.9], own)
    for dt in (float(own), 60):
        if own is True or dt == own:
            np.testing.assert_allclose(step_responses(sr.Model.from_lti(system, dt=dt), 10)[0, 0], LAG)
        else:
            for given in (system, [[control.tf(0.1, [1, -0.9], True), system]]):
                with pytest.raises(ValueError, match=f"own, {own}"):
                    sr.Model.from_lti(given, dt=dt)


@pytest.mark.parametrize("system", [control.ss(-0.9, 0.1, 1, 0, 0), signal.StateSpace(-0.9, 0.1, 1, 0)])
def test_each_library_has_its_own_word_for_continuous(system):
    expected = control.step_response(control.ss(-0.9, 0.1, 1, 0), 0.5 * np.arange(10)).outputs
    np.testing.assert_allclose(step_responses(sr.Model.from_lti(system, dt=0.5), 10)[0, 0], expected)


@pytest.mark.parametrize("system", [control.ss(0.9, 0.1, 1, 0, None), control.tf(0.1, [1, -0.9], None)])
def test_states_with_no_time_base_are_refused(system):
    for given in (system, [[system, control.tf(1, [1, 1])]]):
        with pytest.raises(ValueError, match="dt=None"):
            sr.Model.from_lti(given, dt=1)


@pytest.mark.parametrize("gain", [0, 2.5])
@pytest.mark.parametrize("form", [float, lambda k: control.tf(k, 1), lambda k: control.ss([], [], [], k)])
@pytest.mark.parametrize("lag", [control.tf(0.1, [1, -0.9], 0.5), control.tf(1, [-0.5 / np.log(0.9), 1])])
def test_a_gain_suits_any_table(lag, form, gain):
    model = sr.Model.from_lti([[lag], [form(gain)]], dt=0.5, dead_time=[0, 1])
    since = np.arange(10) >= (2 if lag.dt else 3)
    np.testing.assert_allclose(step_responses(model, 10)[:, 0], [LAG, gain * since], atol=1e-14)


def test_a_table_may_leave_some_sample_times_open():
    model = sr.Model.from_lti([[control.tf(0.1, [1, -0.9], dt) for dt in (True, 0.5)]], dt=0.5)
    np.testing.assert_allclose(step_responses(model, 10)[0], [LAG, LAG])
    with pytest.raises(ValueError, match="mixes continuous and discrete"):
        sr.Model.from_lti([[control.tf(0.1, [1, -0.9], dt) for dt in (0, 0.5)]], dt=0.5)


@pytest.mark.parametrize(
    "system",
    [
        signal.lti([[1, 1], [-4, -8]], [1, 7, 12]),
        signal.lti([[-1], [-2]], [-3, -4], [1, -4]),
        signal.lti([[1, 1], [-4, -8]], [1, 7, 12]).to_ss(),
    ],
    ids=lambda system: type(system).__name__,
)
def test_scipy_with_several_outputs(system):
    expected = [signal.step((top, [1, 7, 12]), T=0.1 * np.arange(20))[1] for top in ([1, 1], [-4, -8])]
    found = step_responses(sr.Model.from_lti(system, dt=0.1), 20)
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-13)


@pytest.mark.parametrize("rate", [0.02, 1e-3, 1e-6])
@pytest.mark.parametrize("order", [2, 5, 12])
@pytest.mark.parametrize("form", ["continuous", "discrete", "delayed", "integrating"])
def test_slow_poles_and_zeros_keep_their_response(form, order, rate):
    poles = rate * np.r_[-1 + 0.5j, -1 - 0.5j, -np.linspace(1, 2, order - 2)]
    zeros, points = -rate * np.linspace(3, 5, order // 2), 1j * rate * np.array([0.1, 1, 3])
    if form == "continuous":
        gain = (np.prod(-poles) / np.prod(-zeros)).real
        model = sr.Model.from_lti(signal.lti(zeros, poles, gain), dt=1)
        assert value_at(model, 1) == pytest.approx(1, rel=1e-8)
        return
    zeros, poles, points = map(np.exp, (zeros, poles, points))
    poles = np.r_[poles, {"discrete": [], "delayed": [0] * 10, "integrating": [1]}[form]]
    model = sr.Model.from_lti(signal.dlti(zeros, poles, 1e-20, dt=1), dt=1)
    for z in points:
        assert value_at(model, z) / (np.prod(z - zeros) / np.prod(z - poles)) * 1e20 == pytest.approx(1)


@pytest.mark.parametrize("seed", range(30))
def test_random_tables_in_random_units(seed):
    """Channels share poles, an integrator among them, and some are 0."""
    rng = np.random.default_rng(seed)
    (per_u, per_y), dt = 10 ** rng.uniform(-8, 8, (2, 3)), 10 ** rng.uniform(-6, 6)
    pool, dead = np.r_[0, -rng.uniform(0.05, 1, 4)], rng.integers(0, 2, (3, 3))
    table, expected = [[], [], []], np.zeros((3, 3, 30))
    for i, j in np.ndindex(3, 3):
        poles, gain = rng.choice(pool, rng.integers(1, 4)), rng.normal() * (rng.random() > 0.2)
        table[i].append(signal.lti([], poles / dt, gain * per_y[i] / per_u[j] / dt ** len(poles)))
        expected[i, j, dead[i, j] :] = gain * signal.step(([], poles, 1), T=np.arange(30.0 - dead[i, j]))[1]
    found = step_responses(sr.Model.from_lti(table, dt=dt, dead_time=dead * dt), 30)
    found *= (per_u / per_y[:, None])[..., None]
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


def test_a_shared_integrator_stays_one_state_in_odd_units():
    model = sr.Model.from_lti([[signal.lti(1, [1, 0]), signal.lti([], [0, -1], 1e-14)]], dt=1)
    t = np.arange(10)
    assert model.nx == 2
    np.testing.assert_allclose(step_responses(model, 10)[0] / [[1], [1e-14]], [t, t + np.expm1(-t)])


@pytest.mark.parametrize("seed", range(20))
def test_an_output_has_one_state_for_an_unstable_pole_in_any_units(seed):
    """A second could not be seen, and would grow for ever."""
    rng = np.random.default_rng(seed)
    dt, gains = 10 ** rng.uniform(-4, 4), 10 ** rng.uniform(-6, 6, 3)
    row = [signal.lti([], np.array([0.1, -rng.uniform(0.05, 1)]) / dt, gain / dt**2) for gain in gains]
    model = sr.Model.from_lti([row], dt=dt)
    poles = np.linalg.eigvals(evaluated(model, "jacobian")[:, : model.nx])
    assert poles[np.abs(poles) > 1] == pytest.approx([np.exp(0.1)])


def test_states_in_odd_units_survive_dead_times():
    system = control.ss(np.diag([-1, -2, -3]), [[1], [1e13], [1]], [[1, 1e-13, 0], [0, 0, 1]], 0)
    found, t = step_responses(sr.Model.from_lti(system, dt=1, dead_time=[0, 1]), 10), np.arange(10)
    np.testing.assert_allclose(found[0, 0], -np.expm1(-t) - np.expm1(-2 * t) / 2)
