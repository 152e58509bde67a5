"""D, and the paper's E with any cost and noise, in CasADi. It shares no code with the kernels."""

import casadi as ca
import numpy as np
from oracle import next_state, padded


def _row(table, k):
    table = np.atleast_2d(table) if np.ndim(table) < 2 and table is not None else table
    return table[np.clip(k, 0, len(table) - 1)]


def _column(values):
    return ca.vertcat(*values) if isinstance(values, list) else values


def _covariance(noise, size, *point):
    if not callable(noise):
        return ca.SX(noise)
    rows = noise(*point)
    return ca.blockcat(rows) if isinstance(rows[0], list) else ca.diag(ca.vertcat(*rows))


class Stage:
    """In the state (x, learnt parameters, previous input) and the input."""

    def __init__(self, problem, rates, measure, k, weights, exact):
        model, T = problem.model, problem.input_delay + problem.horizon
        nx, nu, ne = model.nx, model.nu, model.nx + len(problem.estimate)
        state, u, lam = ca.SX.sym("state", ne + nu), ca.SX.sym("u", nu), ca.SX.sym("lam", ne + nu)
        x, before, z, running = state[:nx], state[ne:], ca.vertcat(state, u), k < T
        p = model.params | {name: rows[min(k, len(rows) - 1)] for name, rows in problem.forecast.items()}
        p |= {name: state[nx + i] for i, name in enumerate(problem.estimate)}
        p |= dict(enumerate(p.values()))
        following = ca.vertcat(next_state(model, rates, x, u, p), state[nx:ne], u)

        error = x - _row(problem.x_ref, k)
        for j in problem.angle_states:
            error[j] = ca.atan2(ca.sin(error[j]), ca.cos(error[j]))
        cost = ca.bilin(problem.Q if running else problem.P_N, error) / 2
        if running:
            cost += ca.bilin(problem.R, u - _row(problem.u_ref, k - problem.input_delay)) / 2
            cost += ca.bilin(problem.R_du, u - before) / 2 + (problem.cost(x, u, p) if problem.cost else 0)
            for sign, bounds in ((1, problem.u_min), (-1, problem.u_max)) if problem.barrier else ():
                cost -= problem.barrier * sum(
                    ca.log(sign * (u[i] - bounds[i])) for i in np.flatnonzero(np.isfinite(bounds)).tolist()
                )
        elif problem.terminal_cost:
            cost += problem.terminal_cost(x, p)
        H = ca.SX(z.numel(), z.numel())
        if problem.outputs:
            errors = ca.vertsplit(_column(problem.outputs(x, u, p)) - _row(problem.output_ref, k))
            errors = ca.vertcat(*(e if running or not ca.depends_on(e, u) else 0 for e in errors))
            if exact:
                cost += ca.bilin(problem.output_weight, errors) / 2
            else:
                H += ca.jacobian(errors, z).T @ problem.output_weight @ ca.jacobian(errors, z)
        lagrangian = cost + (ca.dot(lam, following) if exact and running else 0)
        H += ca.hessian(lagrangian, z)[0]
        rows = [u, u - before, *([x] if problem.x_min is not None else [])]
        rows = ca.vertcat(*rows, *(_column(c.function(x, u, p)) for c in problem.constraints))
        slopes = ca.jacobian(rows, z)
        H += 0 if weights is None else slopes.T @ ca.diag(weights[k]) @ slopes

        W = ca.diag(np.r_[[0] * nx, [e.drift_variance for e in problem.estimate.values()], [0] * nu])
        W = ca.SX(ca.densify(W))
        W[:nx, :nx] = _covariance(problem.W, nx, x, u, p)
        C = ca.jacobian(ca.vertcat(*measure(x, before, p, ca)), state)
        V = _covariance(problem.V, C.shape[0], x, before, p)
        self.forward = ca.Function("forward", [state, u], [following, ca.jacobian(following, z), W, C, V])
        self.backward = ca.Function("backward", [state, u, lam], [H, ca.gradient(lagrangian, state)])


def loss_and_gradient(problem, rates, measure, x0, cov0, u, *, dual=True, weights=None):
    """The problem has rate terms. `weights` has r and w for each stage, in the order of the kernels' rows."""
    nu, delay, T = problem.model.nu, problem.input_delay, problem.input_delay + problem.horizon
    stages = [Stage(problem, rates, measure, k, weights, not dual) for k in range(T + 1)]
    before, inputs = _row(problem.u_ref, 0).clip(problem.u_min, problem.u_max), ca.MX.sym("u", *u.shape)
    plan = [before] * delay + [row.T for row in ca.vertsplit(inputs)] + [np.zeros(nu)]
    states = [np.r_[x0, [problem.model.params[name] for name in problem.estimate], before]]
    n, variances = len(states[0]), [e.variance for e in problem.estimate.values()]
    priors = [ca.MX(ca.DM(padded(cov0, n) + np.diag(np.r_[[0] * len(x0), variances, [0] * nu])))]
    posteriors, jacobians, noises = [], [], []
    for k in range(T):
        following, J, W, C, V = stages[k].forward(ca.MX(states[k]), plan[k])
        due, Sigma = [i for i, every in enumerate(problem.measure_every) if k % every == 0], priors[k]
        if due:
            C = ca.densify(C[due, :])
            Sigma -= Sigma @ C.T @ ca.solve(C @ Sigma @ C.T + V[due, due], C @ Sigma)
        priors.append(J[:, :n] @ Sigma @ J[:, :n].T + W)
        for items, item in ((states, following), (posteriors, Sigma), (jacobians, J), (noises, W)):
            items.append(item)

    H, lam = stages[T].backward(states[T], plan[T], np.zeros(n))
    P, loss = H[:n, :n], 0
    for k in reversed(range(0 if dual else delay, T)):
        H, lam = stages[k].backward(states[k], plan[k], lam)
        H = H + jacobians[k].T @ P @ jacobians[k]
        Phi = H[n:, :n].T @ ca.solve(H[n:, n:], H[n:, :n]) * (k >= delay)
        loss += ca.trace(P @ noises[k] + Phi @ posteriors[k] if dual else Phi @ priors[k]) / 2
        P = H[:n, :n] - Phi
        P = (P + P.T) / 2
    loss += ca.trace(P @ posteriors[0]) / 2 if dual else 0
    value, gradient = ca.Function("loss", [inputs], [loss, ca.gradient(loss, inputs)])(u)
    return float(value), gradient.full()
