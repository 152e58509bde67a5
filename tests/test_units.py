"""Units and origins change neither the closed loop nor its flags."""

import dataclasses
import functools

import numpy as np
import pytest

import srmpc_nb as sr

SIZES = {"x": 2, "u": 2, "y": 1, "row": 2, "cost": 1}
PLAIN = {
    f"{what}_{name}": np.full(n, what == "unit", float)
    for name, n in SIZES.items()
    for what in ("unit", "zero")
}
# With none, the dual objective's loop is chaotic, and magnifies rounding as it does any disturbance.
LOSSES = {"linear": 0, "curved": 0.3}
W, V, START, STEPS = np.array([1e-5, 4e-4]), 4e-4, np.array([-0.6, 0.2]), 60


def plain(p, name, value):
    return value / p[f"unit_{name}"] - p[f"zero_{name}"]


def stated(p, name, value):
    return (np.asarray(value) + p[f"zero_{name}"]) * p[f"unit_{name}"]


def rates(x, u, p):
    """A pendulum with a motor, and a brake that also stiffens it."""
    (angle, speed), (torque, brake) = plain(p, "x", x), plain(p, "u", u)
    return (
        np.array([speed, torque - np.sin(angle) - (0.3 + brake) * speed - 0.4 * brake * angle]) * p["unit_x"]
    )


def measure(x, u, p):
    angle = plain(p, "x", x)[:1]
    return stated(p, "y", angle + 0.3 * angle**2)


def limits(x, u, p):
    (angle, speed), (torque, brake) = plain(p, "x", x), plain(p, "u", u)
    return stated(p, "row", [angle**2 + 0.5 * speed**2, torque - 2 * brake])


def bill(losses, x, u, p):
    (angle, speed), (torque, brake) = plain(p, "x", x), plain(p, "u", u)
    return stated(
        p, "cost", [0.3 * torque + 0.1 * brake - angle + 0.2 * speed**2 + losses * (torque**2 + brake**2)]
    )[0]


@functools.cache
def _model():
    return sr.Model.from_ode(rates, nx=2, nu=2, dt=0.2, measure=measure, params=PLAIN)


@functools.cache
def _template(economic):
    costs = {"cost": functools.partial(bill, LOSSES[economic])} if economic else {"Q": 1, "R": 1}
    constraints = [sr.Constraint(limits, upper=1)]
    bounds = {"u_min": -1, "u_max": 1, "du_max": 1, "x_max": 1, "x_penalty": 1}
    return sr.Problem(_model(), horizon=12, W=1, V=1, constraints=constraints, **costs, **bounds)


def problem_in(p, economic):
    x, u, cost = p["unit_x"], p["unit_u"], p["unit_cost"][0]
    template = _template(economic)
    weights = {"Q": cost * np.array([1, 0.1]) / x**2, "R": cost * np.array([0.1, 0.2]) / u**2}
    return template.replace(
        model=_model().with_params(p),
        **({} if economic else weights),
        **{"x_ref": stated(p, "x", [0.9, 0]), "u_ref": stated(p, "u", [0.7, 0.1])},
        **{"u_min": stated(p, "u", [-1, 0]), "u_max": stated(p, "u", [1, 0.5]), "du_max": 0.4 * u},
        **{"x_max": stated(p, "x", [np.inf, 0.5]), "x_penalty": 20 * cost / x**2},
        **{"W": W * x**2, "V": V * p["unit_y"] ** 2},
        constraints=[dataclasses.replace(template.constraints[0], upper=stated(p, "row", [0.7, 0.8]))],
    )


def closed_loop(p, objective, economic):
    """The plain cost of each sample, and its flags. A kick half-way makes the hard limit infeasible."""
    problem, truth, rng = problem_in(p, economic), problem_in(PLAIN, economic), np.random.default_rng(0)
    controller = sr.Controller(problem, stated(p, "x", START), 1e-3 * p["unit_x"] ** 2, objective=objective)
    x, u, costs, flags = START, np.zeros(2), [], []
    for k in range(STEPS):
        controller.prepare()
        y = measure(x, u, PLAIN) + np.sqrt(V) * rng.normal()
        u = plain(p, "u", controller.feedback(stated(p, "y", y)))
        costs.append(truth.stage_cost(x, u))
        flags.append(int(controller.status))
        x = truth.model.step(x, u) + np.sqrt(W) * rng.normal(size=2) + [0, 0.5 * (k == STEPS // 2)]
    return np.array(costs), flags


@pytest.mark.parametrize(
    ("objective", "economic"),
    [
        ("nominal", False),
        ("self-reflective", False),
        ("dual", False),
        ("nominal", "linear"),
        ("dual", "curved"),
    ],
)
def test_the_closed_loop_is_the_same_in_any_units_and_from_any_origin(objective, economic):
    costs, flags = closed_loop(PLAIN, objective, economic)
    assert 0 < np.count_nonzero(flags) < STEPS * 0.7
    for seed in range(12):
        rng = np.random.default_rng(seed)
        p = {f"unit_{name}": 10 ** rng.uniform(-6, 6, n) for name, n in SIZES.items()}
        p |= {
            f"zero_{name}": rng.choice([-1, 1], n) * 10 ** rng.uniform(0, 5, n) for name, n in SIZES.items()
        }
        other_costs, other_flags = closed_loop(p, objective, economic)
        assert other_costs.sum() == pytest.approx(costs.sum(), rel=1e-3), seed
        assert other_flags == flags, seed


def test_two_heaters_share_the_load_alike_in_any_unit():
    """The first plan leaves one of them off, and so says nothing of its size."""
    params = {"unit": 1, "price": 1}
    model = sr.Model.from_map(lambda x, u, p: 0.8 * x + (u[0] + u[1]) / p["unit"], nx=1, nu=2, params=params)
    forecast = {"price": np.repeat([3, 0.5, 2], 15)}

    def cost(x, u, p):
        return (p["price"] * u[0] + u[1]) / p["unit"]

    template = sr.Problem(
        model, horizon=8, cost=cost, W=0, V=1e-8, x_min=5, u_min=0, u_max=1, forecast=forecast
    )
    bills = []
    for unit in (1, 3.6e6, 1e-6):
        problem = template.replace(model=model.with_params(unit=unit), u_max=4 * unit)
        run = sr.simulate(sr.Controller(problem, [5], 0, objective="nominal"), 25)
        assert not run.flags
        np.testing.assert_allclose(run.u[[5, 20]] / unit, [[0, 1], [1, 0]], atol=1e-4)
        bills.append(run.cost.sum())
    assert bills == pytest.approx([bills[0]] * 3, rel=1e-6)
