"""A `Case` of bench.schedules as a mixed-integer program for SciPy's HiGHS, from its plain functions."""

import numpy as np
from scipy import optimize, sparse


def limits_of(constraint):
    lower, upper = constraint.lower, constraint.upper
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def ends_of(discrete):
    return np.array([np.broadcast_to(level, 2) for level in discrete.levels], float)


def level_at(discrete, value):
    ends = ends_of(discrete)
    return int(np.argmin(np.maximum(ends[:, 0] - value, value - ends[:, 1])))


class _Program:
    def __init__(self):
        self.low, self.high, self.whole, self.cost, self.rows, self.constant = [], [], [], [], [], 0.0

    def variables(self, count, low=0.0, high=np.inf, cost=0.0, whole=False):
        for field, value in ((self.low, low), (self.high, high), (self.cost, cost), (self.whole, whole)):
            field.extend(np.broadcast_to(value, count).tolist())
        return np.arange(len(self.low) - count, len(self.low))

    def row(self, places, weights, low, high):
        self.rows.append((list(places), list(weights), low, high))

    def price(self, places, weights, constant):
        self.constant += constant
        for place, weight in zip(places, weights, strict=True):
            self.cost[place] += weight

    def solver(self, **options):
        places, weights, low, high = zip(*self.rows, strict=True)
        starts = np.cumsum([0, *map(len, places)])
        shape = len(self.rows), len(self.low)
        A = sparse.csr_array((np.concatenate(weights), np.concatenate(places), starts), shape)
        rows, bounds = optimize.LinearConstraint(A, low, high), optimize.Bounds(self.low, self.high)
        return lambda: optimize.milp(
            self.cost, constraints=rows, bounds=bounds, integrality=self.whole, options=options
        )


def _affine(function, nx, nu, p):
    values = np.array([function(z[:nx], z[nx:], p) for z in np.vstack([np.zeros(nx + nu), np.eye(nx + nu)])])
    return (values[1:] - values[0]).T, values[0]


def _add_levels(program, discrete, u, lengths, before, dwelt):
    """A binary for each stage and level, and one that says that the level begins there."""
    ends, starts = ends_of(discrete), np.cumsum(lengths) - lengths
    dwell, first = np.broadcast_to(discrete.dwell, len(ends)), level_at(discrete, before)
    at = [program.variables(len(ends), high=1, whole=True) for _ in lengths]
    begins = [program.variables(len(ends), high=1, cost=discrete.switch_cost) for _ in lengths]
    for k in range(len(lengths)):
        program.row(at[k], np.ones(len(ends)), 1, 1)
        program.row([u[k], *at[k]], [1, *-ends[:, 0]], 0, np.inf)
        program.row([u[k], *at[k]], [1, *-ends[:, 1]], -np.inf, 0)
        if starts[k] < dwell[first] - dwelt:
            program.row([at[k][first]], [1], 1, 1)
        for n in range(len(ends)):
            if k:
                program.row([begins[k][n], at[k][n], at[k - 1][n]], [1, -1, 1], 0, np.inf)
            else:
                program.row([begins[k][n], at[k][n]], [1, -1], -float(n == first), np.inf)
            recent = [begins[j][n] for j in range(k + 1) if starts[k] - starts[j] < dwell[n]]
            program.row([at[k][n], *recent], [1, *-np.ones(len(recent))], 0, np.inf)


def program_of(case, x0=None, now=0, before=None, dwelt=None, **options):
    """A call that solves it, the places of each stage's input, and the cost's constant."""
    given, nx, nu, program = case.arguments, len(case.x0), case.nu, _Program()
    lengths = np.array(given.get("stage_samples") or [1] * given["horizon"])
    before, dwelt = np.zeros(nu) if before is None else before, [np.inf] * nu if dwelt is None else dwelt
    start = case.x0 if x0 is None else x0
    x, inputs = program.variables(nx, start, start), []

    def limit(constraint, places, p, count):
        weights, constant = _affine(constraint.function, nx, nu, p)
        weights, (lower, upper) = weights[: len(places)], limits_of(constraint)
        if constraint.linear_penalty:
            slacks = program.variables(2, cost=count * constraint.linear_penalty)
            places, weights = [*places, *slacks], [*weights, 1, -1]
        program.row(places, weights, lower - constant, upper - constant)

    for k, length in enumerate(lengths):
        inputs.append(u := program.variables(nu, given["u_min"], given["u_max"]))
        mixed = [
            c for c in given.get("constraints", ()) if _affine(c.function, nx, nu, case.at(now))[0][nx:].any()
        ]
        for each in mixed:
            limit(each, [*x, *u], case.at(now), length)
        for i, rate in enumerate(np.broadcast_to(given["du_max"], nu) if "du_max" in given else ()):
            places, centre = ([u[i], inputs[-2][i]], 0) if k else ([u[i]], before[i])
            program.row(places, [1, -1][: len(places)], centre - rate, centre + rate)
        for sample in range(length):
            program.price([*x, *u], *_affine(given["cost"], nx, nu, case.at(now)))
            ends = given.get("x_min", -np.inf), given.get("x_max", np.inf)
            following = program.variables(nx, *(ends if sample == length - 1 else (-np.inf, np.inf)))
            for place, weights, constant in zip(
                following, *_affine(case.step, nx, nu, case.at(now)), strict=True
            ):
                program.row([place, *x, *u], [1, *-weights], constant, constant)
            x, now = following, now + 1
        for each in given.get("constraints", ()):
            if not any(each is other for other in mixed) and (not each.terminal or k == len(lengths) - 1):
                limit(each, x, case.at(now), 1 if each.terminal else length)
    if "terminal_cost" in given:
        program.price(x, *_affine(lambda x, u, p: given["terminal_cost"](x, p), nx, 0, case.at(now)))
    for i, discrete in given.get("discrete", {}).items():
        _add_levels(program, discrete, np.array(inputs)[:, i], lengths, before[i], dwelt[i])
    return program.solver(**options), np.array(inputs), program.constant


def optimum(case, **start):
    """The least cost and its inputs, or None where nothing is feasible."""
    solve, inputs, constant = program_of(case, mip_rel_gap=0, **start)
    found = solve()
    return (found.fun + constant, found.x[inputs]) if found.success else None


def highs_in_the_loop(case, timed=lambda solve: solve()):
    """A policy for `closed_loop`."""

    def policy(x, now, before, dwelt):
        solve, inputs, _ = program_of(case, x, now, before, dwelt)
        return timed(solve).x[inputs[0]]

    return policy
