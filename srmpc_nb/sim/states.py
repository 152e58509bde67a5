"""Which of the controller's states a plant's model has too."""

import numpy as np

from ..model import Model, checks
from ..model.signature import flat


def own_names(model: Model) -> tuple[str, ...]:
    """None if they are only numbered, since x[0] of one model need not be x[0] of another."""
    return () if model.state_names == checks.labels("", None, model.nx, "x") else model.state_names


def are_aligned(ours: Model, theirs: Model, own_sensor: bool) -> bool:
    """Whether each of the plant's states stands for the controller's in the same place."""
    if not (own_names(ours) and own_names(theirs)) or ours.nx != theirs.nx:
        return ours.nx == theirs.nx
    # Other names with the controller's sensor can only be the same states renamed.
    renamed = not own_sensor and set(ours.state_names) != set(theirs.state_names)
    return ours.state_names == theirs.state_names or renamed


def are_scaled_apart(ours: Model, theirs: Model) -> bool:
    """Whether both realise transfer functions, and one state gives other outputs in each."""
    if ours._equations is theirs._equations or not (_is_realisation(ours) and _is_realisation(theirs)):
        return False
    return not np.array_equal(_sensor(ours, theirs), _sensor(theirs, ours))


def namesakes(ours: Model, theirs: Model) -> tuple[list[int], list[int]]:
    """Where the states that have one name stand in each."""
    names = [name for name in own_names(ours) if name in own_names(theirs)]
    return [ours.state_names.index(n) for n in names], [theirs.state_names.index(n) for n in names]


def _is_realisation(model: Model) -> bool:
    """Of a transfer function, by `from_lti`. Its states mean only what its sensor makes of them."""
    return bool(model.ny and model.dt and model.integrator == "map" and list(model.params)[:1] == ["bias"])


def _sensor(model: Model, other: Model) -> checks.Floats:
    """Its matrix, beside its readings at the origin. Parameters that both have are the plant's in both."""
    params = {name: value * (name not in other._params) for name, value in model._params.items()}
    origin = np.zeros(model.nx), np.zeros(model.nu), flat(params)
    return np.column_stack([model._equations.evaluate(n, *origin) for n in ("measure_jacobian", "measure")])
