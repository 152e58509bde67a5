"""Which inputs of a linear system the controller moves, which are disturbances, and where all rest."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import checks
from .checks import Floats


class Inputs(NamedTuple):
    moved: list[int]
    disturbances: dict[str, list[int]]
    names: Any  # of the moved ones

    @property
    def disturbed(self) -> list[int]:
        return [j for group in self.disturbances.values() for j in group]


def divided(count: int, disturbances: Any, names: Any, own_names: Sequence[str]) -> Inputs:
    """`names` are the user's, for all inputs or for the moved ones, and `own_names` the system's."""
    if not isinstance(disturbances, Mapping) or not all(isinstance(name, str) for name in disturbances):
        raise TypeError(f"disturbances must map names of parameters to inputs, got {disturbances!r}")
    if "bias" in disturbances:
        raise ValueError('disturbances cannot name "bias", which is the model\'s own parameter')
    all_named = names is not None and np.size(names) == count
    labels = checks.labels("input_names", names, count, "u") if all_named else own_names
    groups = {
        name: [
            _index(f"disturbances[{name!r}]", each, count, labels)
            for each in np.ravel(np.array(chosen, dtype=object))
        ]
        for name, chosen in disturbances.items()
    }
    taken = [j for group in groups.values() for j in group]
    if len(set(taken)) < len(taken) or not all(groups.values()):
        raise ValueError(f"disturbances must each have inputs of their own, got {disturbances!r}")
    moved = [j for j in range(count) if j not in taken]
    if not moved:
        raise ValueError(f"disturbances leave no input for the controller: the system has {count}")
    return Inputs(moved, groups, [labels[j] for j in moved] if all_named else names)


def _index(argument: str, given: Any, count: int, labels: Sequence[str]) -> int:
    if not isinstance(given, str):
        return checks.whole_number(argument, given, 0, count - 1)
    if given not in labels:
        raise ValueError(
            f"{argument} is {given!r}, but the inputs' names are {list(labels)}. Give its number from 0, or "
            f"input_names for all {count} inputs"
        )
    return labels.index(given)


def at_rest(operating_point: Any, inputs: Inputs, ny: int) -> tuple[Floats, Floats]:
    """All the system's inputs, and its outputs. Disturbances that are left out rest at 0."""
    if not isinstance(operating_point, list | tuple) or len(operating_point) != 2:
        raise TypeError(f"operating_point must be (u, y), got {operating_point!r}")
    given = checks.floats("operating_point's u", operating_point[0])
    u = np.zeros(len(inputs.moved + inputs.disturbed))
    places = inputs.moved if given.size in (1, len(inputs.moved)) else list(range(len(u)))
    u[places] = checks.vector("operating_point's u", given, len(places), spread=True)
    return u, checks.vector("operating_point's y", operating_point[1], ny, spread=True)
