"""jax-sysid's linear model, fitted to the free run. It must be told the order."""

import contextlib
import io

import numpy as np
from jax_sysid.models import LinearModel


def fitted(u, y, order):
    """Returns a function of (u, y, warmup) that gives the free run from a state fitted to the first rows."""
    u_mean, u_std, y_mean, y_std = u.mean(axis=0), u.std(axis=0), y.mean(axis=0), y.std(axis=0)
    model = LinearModel(order, y.shape[1], u.shape[1], feedthrough=False)
    model.loss(rho_x0=1e-3, rho_th=1e-4)
    model.optimization(adam_epochs=0, lbfgs_epochs=1000, iprint=-1)
    with contextlib.redirect_stdout(io.StringIO()):
        model.fit((y - y_mean) / y_std, (u - u_mean) / u_std)
    A, B, C, _ = (np.array(matrix, float) for matrix in model.ssdata())

    def free_run(u, y, warmup):
        x, runs = np.c_[np.zeros(order), np.eye(order)], []  # the forced response, and each state's own
        for row in (u - u_mean) / u_std:
            runs.append(C @ x)
            x = A @ x
            x[:, 0] += B @ row
        runs = np.array(runs)
        rest = ((y - y_mean) / y_std - runs[:, :, 0])[:warmup].ravel()
        own = runs[:warmup, :, 1:].reshape(-1, order)
        x0 = np.linalg.solve(own.T @ own + 1e-3 * np.eye(order), own.T @ rest)
        return y_mean + y_std * (runs @ np.r_[1, x0])

    return free_run
