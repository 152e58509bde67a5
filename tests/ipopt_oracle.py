"""A problem as one NLP for IPOPT, written from the manual. It shares no code with the kernels."""

import casadi as ca
import numpy as np
from oracle import next_state


def _column(values):
    return ca.vertcat(*values) if isinstance(values, list) else values


def _row(table, k):
    return table[min(k, len(table) - 1)]


class Ipopt:
    """The user's functions take a math module last. There is no delay, barrier or rate limit."""

    def __init__(self, problem, rates):
        self.problem, model, N = problem, problem.model, problem.horizon
        x, u = ca.SX.sym("x", model.nx, N + 1), ca.SX.sym("u", model.nu, N)
        self._unknowns, self._rows, self._data, self._cost = [], [], [], 0
        self._unknowns += [(ca.vec(u), np.tile(problem.u_min, N), np.tile(problem.u_max, N))]
        self._unknowns += [(ca.vec(x), -np.inf, np.inf)]
        start, before = ca.SX.sym("start", model.nx), ca.SX.sym("before", model.nu)
        self._rows.append((x[:, 0] - start, 0, 0))
        for k in range(N + 1):
            p = model.params | {name: self._datum(rows, k) for name, rows in problem.forecast.items()}
            action = u[:, k] if k < N else ca.SX.sym("none", model.nu)
            self._add_costs(k, x[:, k], action, u[:, k - 1] if k else before, p)
            self._add_limits(k, x[:, k], action, p)
            if k < N:
                self._rows.append((next_state(model, rates, x[:, k], action, p) - x[:, k + 1], 0, 0))
        nlp = {"x": ca.vertcat(*(v for v, _, _ in self._unknowns)), "f": self._cost}
        nlp["g"] = ca.vertcat(*(row for row, _, _ in self._rows))
        nlp["p"] = ca.vertcat(start, before, *(symbol for symbol, _, _ in self._data))
        options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0, "mu_init": 1e-4}
        self._solver = ca.nlpsol("solver", "ipopt", nlp, {"print_time": False, "ipopt": options})

    def _datum(self, table, k):
        self._data.append((ca.SX.sym("datum", np.size(table[0])), table, k))
        return self._data[-1][0]

    def _add_costs(self, k, x, u, before, p):
        problem, running = self.problem, k < self.problem.horizon
        error = x - self._datum(np.atleast_2d(problem.x_ref), k)
        for j in problem.angle_states:
            error[j] = ca.atan2(ca.sin(error[j]), ca.cos(error[j]))
        squares = [(error, problem.Q if running else problem.P_N)]
        if running:
            squares.append((u - self._datum(np.atleast_2d(problem.u_ref), k), problem.R))
            squares += [] if problem.R_du is None else [(u - before, problem.R_du)]
            self._cost += problem.cost(x, u, p, ca) if problem.cost else 0
        elif problem.terminal_cost:
            self._cost += problem.terminal_cost(x, p, ca)
        if problem.outputs:
            error = _column(problem.outputs(x, u, p, ca)) - self._datum(np.atleast_2d(problem.output_ref), k)
            counted = [e if running or not ca.depends_on(e, u) else 0 for e in ca.vertsplit(error)]
            squares.append((ca.vertcat(*counted), problem.output_weight))
        self._cost += sum(ca.bilin(weight, error, error) / 2 for error, weight in squares)

    def _add_limits(self, k, x, u, p):
        problem, N = self.problem, self.problem.horizon
        if problem.x_min is not None and k:
            self._add_rows(x, problem.x_min, problem.x_max, problem.x_penalty, None, lambda row: True)
        for c in problem.constraints:

            def holds(row, terminal=c.terminal):
                return k == N if terminal else k < N if ca.depends_on(row, u) else k > 0

            self._add_rows(
                _column(c.function(x, u, p, ca)), c.lower, c.upper, c.penalty, c.linear_penalty, holds
            )

    def _add_rows(self, values, lower, upper, penalty, linear, holds):
        settings = [lower, upper, *(0 if weight is None else weight for weight in (penalty, linear))]
        table = np.transpose([np.broadcast_to(setting, values.numel()) for setting in settings])
        for row, (low, high, quadratic, price) in zip(ca.vertsplit(values), table, strict=True):
            if not holds(row) or (np.isinf(low) and np.isinf(high)):
                continue
            if quadratic or price:
                slack = ca.SX.sym("slack")
                self._unknowns.append((slack, 0 if price else -np.inf, np.inf))
                self._cost += quadratic / 2 * slack**2 + price * slack
                self._rows += (
                    [(row + slack, low, np.inf), (row - slack, -np.inf, high)]
                    if price
                    else [(row + slack, low, high)]
                )
            else:
                self._rows.append((row, low, high))

    def solve(self, x0, u, x, sample=0, before=None):
        """The cost, inputs and states of the local minimum that IPOPT finds from this plan."""
        problem = self.problem
        before = (
            _row(np.atleast_2d(problem.u_ref), 0).clip(problem.u_min, problem.u_max)
            if before is None
            else before
        )
        guess = np.zeros(self._solver.numel_in("x0"))
        guess[: u.size + x.size] = np.r_[u.ravel(), x.ravel()]
        limits = {
            f"{side}b{letter}": np.concatenate(
                [np.broadcast_to(item[end], item[0].numel()) for item in items]
            )
            for letter, items in (("x", self._unknowns), ("g", self._rows))
            for side, end in (("l", 1), ("u", 2))
        }
        data = np.hstack([x0, before, *(_row(table, sample + k) for _, table, k in self._data)])
        found = self._solver(x0=guess, p=data, **limits)
        assert self._solver.stats()["success"], self._solver.stats()["return_status"]
        values = found["x"].full().ravel()
        return (
            float(found["f"]),
            values[: u.size].reshape(u.shape),
            values[u.size :][: x.size].reshape(x.shape),
        )

    def mean_cost(self, x0, plan, steps):
        """Of a closed loop with no noise, in which IPOPT starts each sample from its last plan, shifted."""
        problem, total, before = self.problem, 0.0, None
        state, u, x = np.array(x0, float), plan.u, plan.x
        for k in range(steps):
            _, u, x = self.solve(state, u, x, k, before)
            rows = {name: _row(np.atleast_2d(getattr(problem, name)), k) for name in ("x_ref", "u_ref")}
            now = problem.replace(**rows, forecast={n: _row(rows, k) for n, rows in problem.forecast.items()})
            total += now.stage_cost(state, u[0])
            state, before, u, x = x[1], u[0], np.r_[u[1:], u[-1:]], np.r_[x[1:], x[-1:]]
        return total / steps
