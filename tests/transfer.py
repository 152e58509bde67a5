"""The responses of a linear model, from its matrices, so that no size has to be compiled."""

import numpy as np

from srmpc_nb.model.signature import flat


def evaluated(model, name, x=None, u=None):
    x, u = np.zeros(model.nx) if x is None else x, np.zeros(model.nu) if u is None else u
    return model._equations.evaluate(name, x, np.array(u, float), flat(model._params))


def step_responses(model, samples):
    """(output, input, sample)."""
    J, C = evaluated(model, "jacobian"), evaluated(model, "measure_jacobian")
    states, found = np.zeros((model.nx, model.nu)), []
    for k in range(samples):
        found.append(C @ np.r_[states, np.eye(model.nu) * (k > 0)])
        states = J @ np.r_[states, np.eye(model.nu)]
    return np.moveaxis(found, 0, -1)


def value_at(model, z):
    """Of the transfer function of a model with one input and one output, and no D."""
    J, C, n = evaluated(model, "jacobian"), evaluated(model, "measure_jacobian"), model.nx
    return C[0, :n] @ np.linalg.solve(z * np.eye(n) - J[:, :n], J[:, n])


def readings(model, u, samples):
    """From the state 0, with this input held."""
    x, found = np.zeros(model.nx), []
    for _ in range(samples):
        x = evaluated(model, "rhs", x, u)
        found.append(evaluated(model, "measure", x, u))
    return np.array(found)
