"""Tracing, hand-derived functions and the check of derivatives."""

import math
import pickle
import random
from math import exp

import casadi as ca
import numpy as np
import pytest
from cases import reactor_rates
from numba import njit
from scipy.integrate import solve_ivp

import srmpc_nb as sr

pytestmark = pytest.mark.filterwarnings("error")

MIX = np.array([[1.0, 2.0], [-0.5, 0.3]])
X, U = np.array([0.3, -0.7]), np.array([0.4])


def filled(x, u, p):
    out = np.zeros(2)
    out[0] = x[1] * u[0]
    out[1] -= np.sin(x[0])
    return out


def unpacked(x, u, p):
    (a, b), (c,) = x, u
    return a * b, 2**c / (1 + a**2) + p[0]


class Plant:
    gain = 2.0

    def rates(self, x, u, p):
        return self.gain * filled(x, u, p)


def masked(x, u, p):
    flow = x * u
    flow[flow < 0] = u[0] ** 2
    return flow


STYLES = {
    "matrices": lambda x, u, p: MIX @ x + x @ MIX * u + np.dot(MIX.T, np.tanh(x)),
    "unpacking": unpacked,
    "np.zeros": filled,
    "a method": Plant().rates,
    "njit": njit(lambda x, u, p: np.array([x[0] * x[1], np.exp(u[0])])),
    "a column": lambda x, u, p: np.array([[x[1]], [np.cos(u[0] * x[0])]]),
    "float arrays": lambda x, u, p: np.maximum(np.array([x[0], x[1]], dtype=float), 0) * np.exp([u[0], 1]),
    "where": lambda x, u, p: np.where((x > 0) & (u[0] < 1), x**3, -x) + np.where(x[0] > 0, u[0], 0),
    "clip": lambda x, u, p: [np.clip(x[0], -0.1, 0.1) + abs(x[1]) * np.sign(x[1]), np.minimum(u[0], x).max()],
    "reductions": lambda x, u, p: [
        np.sum(x**2) * np.linalg.norm(x),
        np.prod(x) + np.mean(x) + sum(x) * u.sum(),
    ],
    "joining": lambda x, u, p: (
        np.concatenate([x[1:], u]) * np.hstack([x[0], 2.0]) + np.cross([*x, 1], np.r_[u, x])[:2]
    ),
    "solving": lambda x, u, p: (
        np.linalg.solve(np.array([[2 + x[0], u[0]], [0.1, 3]]), x) + np.linalg.inv(MIX) @ x
    ),
    "a table": lambda x, u, p: [np.interp(x[0], [0, 0.2, 1], [1, 2, 0]), np.polyval([1, 2, 3], x[1])],
    "two axes": lambda x, u, p: [np.sum(np.outer(x, x)) + np.amax(x), np.linalg.norm(np.outer(x, u))],
    "choosing": lambda x, u, p: x.clip(0, 1) + np.select([x < 0, x < 1], [x**2, 3 * x]) + abs(x) ** p[0],
    "rounding": lambda x, u, p: np.round(x, 1) * u + np.round(4 * x[0]) + np.trunc(3 * x) * x,
    "sinc": lambda x, u, p: np.sinc(x - 0.29) + np.sinc(u[0] - 0.4) * x,
    "a determinant": lambda x, u, p: x * np.linalg.det(np.outer(x, x) + MIX * u),
    "a mask": masked,
    "constants": lambda x, u, p: [1, np.float64(2) * u[0] * math.sqrt(2)],
}


@pytest.mark.parametrize("name", STYLES)
def test_the_ways_people_write_a_model(name):
    model = sr.Model.from_map(STYLES[name], nx=2, nu=1, params={"offset": 0.5})
    np.testing.assert_allclose(
        model._equations.evaluate("rhs", *model._point(X, U)), np.ravel(STYLES[name](X, U, np.array([0.5])))
    )
    sr.check_derivatives(model, X, U)


def test_casadis_own_functions_work_too():
    model = sr.Model.from_map(lambda x, u, p: ca.vertcat(ca.sin(x[0]) * x[1], u[0]), nx=2, nu=1)
    np.testing.assert_allclose(
        model._equations.evaluate("rhs", *model._point(X, U)), [np.sin(0.3) * -0.7, 0.4]
    )


def every_function(x, u, p):
    a, b = x[0], x[1]
    one = "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arctanh exp log log1p expm1"
    one += " sqrt cbrt log10 ceil"
    two = (np.arctan2, np.hypot, np.fmod, np.mod, np.power, np.minimum, np.logaddexp, np.copysign)
    first = [getattr(np, name)(a * u[0]) for name in one.split()] + [
        np.arccosh(2 + a),
        a**2.5,
        np.sign(b),
        abs(b),
    ]
    second = [function(a, b) for function in two] + [
        np.where(~(b >= 0) | (a == 3), 1 / b, np.sqrt(b * u[0] + 1))
    ]
    return [sum((1 + i / 7) * term for i, term in enumerate(terms)) for terms in (first, second)]


def test_every_function_compiles_to_numpys_values():
    model = sr.Model.from_map(every_function, nx=2, nu=1)
    np.testing.assert_allclose(model.step(X, U), every_function(X, U, ()), rtol=1e-13)
    differences = [
        every_function(X + h, U, ()) - np.array(every_function(X - h, U, ())) for h in 1e-6 * np.eye(2)
    ]
    np.testing.assert_allclose(model.linearize(X, U)[0], np.transpose(differences) / 2e-6, rtol=1e-6)


def test_a_branch_that_is_not_taken_spoils_no_derivative():
    model = sr.Model.from_map(
        lambda x, u, p: [np.where(x[0] > 0, np.log(x[0]), x[0] ** 3) + u[0]], nx=1, nu=1
    )
    sr.check_derivatives(model, [-0.5], [0.1])


def mutating(x, u, p):
    x[0] = 2 * x[0]
    return x


calls = []


def counting(x, u, p):
    calls.append(1)
    return x * len(calls)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, u, p: [math.sin(x[0]), u[0]], r"np\.sin"),
        (lambda x, u, p: [x[0] if x[0] > 0 else 0, u[0]], r"np\.where"),
        (lambda x, u, p: [max(x[0], 0), u[0]], r"np\.maximum"),
        (lambda x, u, p: [x[x > 0].sum(), u[0]], r"mask.*np\.where"),
        (lambda x, u, p: [x[0]], "must return 2 results, got 1"),
        (lambda x, u, p: None, "returned None"),
        (lambda x, u, p: [x[2], u[0]], "2 in x.*IndexError"),
        (lambda x, u: x, r"rhs\(x, u, p\)"),
        (lambda x, u, p: x + np.random.normal(size=2), "random"),
        (lambda x, u, p: x * random.random(), "random"),
        (lambda x, u, p: x.astype(np.uint8), "faithfully"),
        (counting, "remembers"),
        (mutating, "changes its argument x"),
        (lambda x, u, p: x * np.nan, "NaN"),
    ],
)
def test_mistakes_get_a_clear_error(function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sr.Model.from_ode(function, nx=2, nu=1, dt=0.1)


GAIN = 2.0


def test_closures_and_globals_are_never_served_stale(monkeypatch):
    def closure(gain):
        return lambda x, u, p: [gain * GAIN * x[0] + u[0]]

    steps = [sr.Model.from_map(closure(gain), nx=1, nu=1).step([1], [0]) for gain in (1, 3)]
    monkeypatch.setitem(globals(), "GAIN", 5.0)
    assert [*steps, sr.Model.from_map(closure(1), nx=1, nu=1).step([1], [0])] == [2, 6, 5]


@pytest.mark.parametrize(("integrator", "order"), [("rk4", 4), ("implicit", 3)])
def test_the_integrators_have_their_order(integrator, order):
    errors = []
    for dt in (0.05, 0.025):
        exact = solve_ivp(lambda t, x: filled(x, U, ()), (0, dt), X, "DOP853", rtol=1e-13, atol=1e-15).y[
            :, -1
        ]
        model = sr.Model.from_ode(filled, nx=2, nu=1, dt=dt, integrator=integrator)
        errors.append(np.abs(model.step(X, U) - exact).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.2)


def test_the_implicit_integrator_is_l_stable_and_pivots():
    model = sr.Model.from_ode(
        lambda x, u, p: p.reshape(2, 2) @ x,
        nx=2,
        nu=1,
        dt=1,
        integrator="implicit",
        params=dict.fromkeys("abcd", 0),
    )
    assert np.abs(model.with_params(a=-1e9, d=-1e12).step([1, 1], [0])).max() < 1e-8
    gamma = 0.435866521508459
    zero_pivot, nearby = (
        model.with_params(a=a / gamma, b=1, c=-9, d=-5).step([1, 1], [0]) for a in (1, 1 + 1e-6)
    )
    np.testing.assert_allclose(zero_pivot, nearby, rtol=1e-4)


def test_the_shipped_derivatives_are_right(reactor, lamp):
    sr.check_derivatives(reactor.model, [1.1, 4.3, 0.7], [0.5, 0.2, 0.3])
    sr.check_derivatives(lamp.model, [0.4, 1.3], [0.5, 0.2])


def test_the_printed_source_is_a_hand_derived_model(reactor):
    options = {"nx": 3, "nu": 3, "dt": 0.5, "substeps": 2, "params": reactor.model.params}
    printed = {}
    exec(sr.Model.from_ode(reactor_rates, **options).source, printed)
    model = sr.Model.from_njit(printed["rhs"], printed["jacobian"], printed["hessian"], **options)
    x, u, out = np.array([1.1, 4.3, 0.7]), np.array([0.5, 0.2, 0.3]), np.zeros((3, 6))
    sr.check_derivatives(model, x, u)
    printed["jacobian"](x, u, reactor.model._point(x, u)[2], out)
    np.testing.assert_allclose(
        out, reactor.model._equations.evaluate("jacobian", *reactor.model._point(x, u))
    )
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).step(x, u), reactor.model.step(x, u))


@njit
def valve(x):
    return exp(x) if x > 0 else 1 + x


def valve_model(slope=1.0, curvature=1.0, mirror=True):
    @njit
    def rhs(x, u, p, out):
        out[:] = valve(x[0]) * max(u[0], 0.0)

    @njit
    def jacobian(x, u, p, out):
        if u[0] > 0:
            out[0, 0], out[0, 1] = slope * math.exp(max(x[0], 0.0)) * u[0], valve(x[0])

    @njit
    def hessian(x, u, p, out):
        if u[0] > 0:
            out[0, 0, 0] = math.exp(x[0]) * u[0] if x[0] > 0 else 0.0
            out[0, 0, 1] = curvature * math.exp(max(x[0], 0.0))
            if mirror:
                out[0, 1, 0] = out[0, 0, 1]

    return sr.Model.from_njit(rhs, jacobian, hessian, nx=1, nu=1, dt=None, input_names=["opening"])


def test_hand_derived_functions_may_branch_and_call_math():
    model = valve_model()
    assert not model._equations.untraced
    for x, u in [(0.5, 2), (-0.5, 2), (0.5, -2)]:
        assert model.step([x], [u]) == pytest.approx([valve.py_func(x) * max(u, 0)])
        sr.check_derivatives(model, [x], [u])


def test_a_wrong_derivative_is_named():
    with pytest.raises(ValueError, match=r"jacobian is wrong at out\[0, 0\]"):
        sr.check_derivatives(valve_model(slope=1.0001), [0.5], [2])
    with pytest.raises(ValueError, match=r"hessian is wrong at out\[0, 0, 1\]"):
        sr.check_derivatives(valve_model(curvature=0.5), [0.5], [2])
    with pytest.raises(ValueError, match="hessian must be symmetric"):
        valve_model(mirror=False)


def test_a_write_past_the_end_is_refused():
    @njit
    def too_long(x, u, p, out):
        out[1] = x[0]

    with pytest.raises(ValueError, match=r"rhs\(x, u, p, out\) fails.*shape \(1,\)"):
        sr.Model.from_njit(too_long, too_long, too_long, nx=1, nu=1, dt=1)
