"""Linear plants that are run for money, and their closed loops beside HiGHS's."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from time import perf_counter_ns

import numpy as np

import srmpc_nb as sr
from bench.peers.highs import highs_in_the_loop, level_at, limits_of

SAMPLES = 48
TWO_DAYS = [1] * 24 + [4] * 24 + [6] * 12  # 192 quarter hours


@dataclasses.dataclass(frozen=True)
class Case:
    """`step`, `cost` and each constraint's function are affine in (x, u)."""

    step: Callable
    x0: list
    nu: int
    arguments: dict
    params: dict = dataclasses.field(default_factory=dict)

    def replace(self, **changes):
        return dataclasses.replace(self, arguments=self.arguments | changes)

    def problem(self):
        params = self.params | {name: rows[0] for name, rows in self.arguments["forecast"].items()}
        model = sr.Model.from_map(self.step, nx=len(self.x0), nu=self.nu, params=params)
        return sr.Problem(model, **{"W": 0, "V": 1e-6} | self.arguments)

    def at(self, sample):
        forecast = self.arguments["forecast"].items()
        return self.params | {name: rows[min(sample, len(rows) - 1)] for name, rows in forecast}

    def sample_cost(self, x, u, sample):
        p, total = self.at(sample), 0.0
        for each in self.arguments.get("constraints", ()):
            value = each.function(x, u, p)
            lower, upper = limits_of(each)
            total += (each.linear_penalty or 0) * max(value - upper, lower - value, 0)
        return total + self.arguments["cost"](x, u, p)


def ours_in_the_loop(controller):
    def policy(x, now, before, dwelt):
        controller.prepare()
        return controller.feedback_state(x)

    return policy


def closed_loop(case, policy, samples):
    """The bill, less what the stores are worth at the end, with the states and the inputs."""
    x, before, dwelt = np.array(case.x0, float), np.zeros(case.nu), np.full(case.nu, np.inf)
    bill, states, inputs = 0.0, [], []
    for now in range(samples):
        u = policy(x, now, before, dwelt)
        bill, dwelt = bill + case.sample_cost(x, u, now), dwelt + 1
        for i, discrete in case.arguments.get("discrete", {}).items():
            if level_at(discrete, u[i]) != level_at(discrete, before[i]):
                bill, dwelt[i] = bill + discrete.switch_cost, 1
        x, before = np.array(case.step(x, u, case.at(now)), float), u
        states.append(x)
        inputs.append(u)
    left = case.arguments["terminal_cost"](x, case.at(samples)) if "terminal_cost" in case.arguments else 0
    return bill + left, np.array(states), np.array(inputs)


def _daily(rng, hours, mean, swing):
    phases, turn = rng.uniform(0, 2 * np.pi, 2), hours * np.pi / 12
    return mean + swing * (0.7 * np.sin(turn + phases[0]) + 0.3 * np.sin(2 * turn + phases[1]))


def pump(seed=0, levels=(0, (0.7, 1)), dwell=1, switch_cost=0, volume=1.5, horizon=24):
    """It fills a small tank from which the demand draws."""
    rng, hours = np.random.default_rng(seed), np.arange(400.0)
    arguments = {
        "horizon": horizon,
        "forecast": {"demand": _daily(rng, hours, 0.35, 0.15), "price": _daily(rng, hours, 1, 0.5)},
        "cost": lambda x, u, p: p["price"] * u[0],
        "terminal_cost": lambda x, p: -x[0],
        "u_min": 0,
        "u_max": 1,
        "x_min": 0,
        "x_max": volume,
        "discrete": {0: sr.Discrete(levels, dwell, switch_cost)},
    }
    return Case(lambda x, u, p: [x[0] + u[0] - p["demand"]], [volume / 2], 1, arguments)


def house(seed=0, dwell=2, switch_cost=0, dt=1.0, horizon=24):
    """The states are the air, the wall, the battery and the peak. The inputs are the heat pump, the battery's
    power and the peak after this sample."""
    rng, hours = np.random.default_rng(seed), dt * np.arange(int(400 / dt))
    forecast = {
        "outside": 4 - 4 * np.cos((hours - 3) * np.pi / 12) + _daily(rng, hours / 3, 0, 3),
        "price": _daily(rng, hours, 0.25, 0.12),
        "load": 0.4 + 1.8 * np.exp(-((hours % 24 - 18) ** 2) / 4) + _daily(rng, hours, 0.1, 0.1),
    }

    def step(x, u, p):
        air = x[0] + p["dt"] * ((x[1] - x[0]) / 3 + (p["outside"] - x[0]) / 20 + 0.7 * u[0])
        return [air, x[1] + p["dt"] * (x[0] - x[1]) / 10, x[2] + p["dt"] * u[1], u[2]]

    def grid(x, u, p):
        return p["load"] + u[0] + u[1]

    arguments = {
        "horizon": horizon,
        "forecast": forecast,
        "cost": lambda x, u, p: p["dt"] * p["price"] * grid(x, u, p) + 1.5 * (u[2] - x[3]),
        "terminal_cost": lambda x, p: -0.2 * x[2] - 0.3 * (x[0] - 21) - (x[1] - 21),
        "constraints": [
            sr.Constraint(grid, lower=0, linear_penalty=0.2 * dt, name="sold"),
            sr.Constraint(lambda x, u, p: u[2] - grid(x, u, p), lower=0, name="under the peak"),
            sr.Constraint(lambda x, u, p: u[2] - x[3], lower=0, name="the peak stays"),
        ],
        "u_min": [0, -2, 0],
        "u_max": [3, 2, 10],
        "x_min": [20, -np.inf, 0, -np.inf],
        "x_max": [23, np.inf, 5, np.inf],
        "discrete": {0: sr.Discrete([0, (1.2, 3)], dwell, switch_cost)},
    }
    return Case(step, [21, 21, 2, 0], 3, arguments, {"dt": dt})


def _timed(times, call):
    start = perf_counter_ns()
    result = call()
    times.append((perf_counter_ns() - start) / 1e3)
    return result


def _our_loop(case, start):
    """The bill, and the microseconds of each step."""
    policy, times = ours_in_the_loop(copy.copy(start)), []
    return closed_loop(case, lambda *state: _timed(times, lambda: policy(*state)), SAMPLES)[0], times


@functools.cache
def beside_highs():
    """A call for the house's step times and HiGHS's, which leave out building its matrices."""
    case = house()
    start = sr.Controller(case.problem(), case.x0, 0, objective="nominal")

    @functools.cache
    def theirs():
        times = []
        return closed_loop(case, highs_in_the_loop(case, functools.partial(_timed, times)), SAMPLES)[0], times

    def loops():
        bill, times = _our_loop(case, start)
        assert bill < 1.03 * theirs()[0]
        return times, theirs()[1]

    return loops


def long_stages(name, objective):
    """A round of the median steps with 60 stages and with 192, in two days with noise."""
    if name == "house":
        case = house(dt=0.25, horizon=192).replace(discrete={}, W=[1e-3, 1e-4, 0, 0], V=1e-3)
        problem, x0 = case.problem(), case.x0
    else:
        case = pump(volume=12, horizon=192).replace(discrete={}, W=1e-3, V=1e-3)
        forecast = {name: np.repeat(rows, 4) for name, rows in case.arguments["forecast"].items()}
        problem, x0 = case.replace(forecast=forecast).problem(), case.x0
    starts = [
        sr.Controller(each, x0, 1e-3, objective=objective)
        for each in (problem.replace(stage_samples=TWO_DAYS), problem)
    ]

    def one_round():
        coarse, fine = (sr.simulate(copy.copy(start), 192) for start in starts)
        assert coarse.bill < 1.01 * fine.bill
        return np.median(coarse.step_us), np.median(fine.step_us)

    return one_round
