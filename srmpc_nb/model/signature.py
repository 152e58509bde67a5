"""What every function of the user's takes: x, u and p, whose entries have names."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from . import checks
from .checks import Floats

Value = float | Floats


@dataclass(frozen=True)
class Signature:
    nx: int
    nu: int
    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of each parameter: () or (size,)

    @classmethod
    def of(cls, nx: int, nu: int, params: Mapping[str, Value]) -> "Signature":
        return cls(nx, nu, tuple((name, np.shape(value)) for name, value in params.items()))

    @functools.cached_property
    def places(self) -> dict[str, int | slice]:
        """Where each parameter stands in the flat `p`."""
        places: dict[str, int | slice] = {}
        start = 0
        for name, shape in self.shapes:
            places[name] = slice(start, start + shape[0]) if shape else start
            start += math.prod(shape)
        return places

    @property
    def n_params(self) -> int:
        return sum(math.prod(shape) for _, shape in self.shapes)

    def indices(self, names: Any) -> tuple[int, ...]:
        """Of all the entries of these parameters."""
        every = np.arange(self.n_params)
        return tuple(int(i) for name in names for i in np.ravel(every[self.places[name]]))

    def labels(self, names: Any) -> list[str]:
        """A name for each of those entries."""
        shapes = dict(self.shapes)
        return [name + "".join(f"[{i}]" for i in at) for name in names for at in np.ndindex(shapes[name])]

    def split(self, names: Any, values: Floats) -> dict[str, Any]:
        """These parameters by name, from an array whose last axis holds their entries."""
        shapes = dict(self.shapes)
        part = Signature(self.nx, self.nu, tuple((name, shapes[name]) for name in names))
        found = {name: np.array(values[..., place]) for name, place in part.places.items()}
        return {name: value if value.ndim else float(value) for name, value in found.items()}

    def symbols(self) -> list[Any]:
        return [ca.SX.sym("x", self.nx), ca.SX.sym("u", self.nu), ca.SX.sym("p", self.n_params)]

    def named(self, p: Any) -> Any:
        """The same array, in which `p["name"]` works too."""
        kind: Any = type(p)
        view = p.view(_with_names(kind))
        view.places = self.places
        return view


@functools.cache
def _with_names(kind: Any) -> Any:
    class Parameters(kind):
        places: dict[str, int | slice] | None = None  # a slice or a product has no names

        def __getitem__(self, key: Any) -> Any:
            if isinstance(key, str) and self.places is not None:
                if key not in self.places:
                    raise KeyError(f"the model has no parameter {key!r}; its params are {list(self.places)}")
                key = self.places[key]
            return self.view(kind)[key]

    return Parameters


def parameter_values(params: Any) -> dict[str, Value]:
    """Numbers, and copies of vectors. A vector of one is a number."""
    if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
        raise TypeError(f"params must map names to numbers or vectors, got {params!r}")
    values: dict[str, Value] = {}
    for name, value in params.items():
        array = checks.floats(f"params[{name!r}]", value)
        if array.ndim > 2 or not array.size or array.size != max((1, *array.shape)):
            raise ValueError(f"params[{name!r}] must be a number or a vector, got shape {array.shape}")
        values[name] = array.ravel() if array.size > 1 else float(array.item())
    return values


def flat(params: Mapping[str, Value]) -> Floats:
    return np.array([item for value in params.values() for item in _items(value)], dtype=float)


def _items(value: Value) -> Any:
    return (value,) if isinstance(value, float) else value
