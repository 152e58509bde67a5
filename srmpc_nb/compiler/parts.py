"""The parts of a record, as the kernels see them. Each shows only what its class declares."""

import functools
import inspect
from typing import Any

from ..kernels.language import Part


@functools.cache
def declared(kind: type) -> dict[str, Any]:
    """Its attributes and their annotations, with those of its bases."""
    return {
        name: note for base in reversed(kind.__mro__) for name, note in inspect.get_annotations(base).items()
    }


class Window:
    """A part onto `values`, which holds all the attributes of all the parts, each under its name."""

    def __init__(self, kind: type, values: dict[str, Any]) -> None:
        vars(self).update(kind_of_part=kind, values_of_part=values, _declared=declared(kind))

    def __getattr__(self, name: str) -> Any:
        note = self._declared.get(name)
        if isinstance(note, type) and issubclass(note, Part):
            vars(self)[name] = Window(note, self.values_of_part)
            return vars(self)[name]
        if note is None:
            raise AttributeError(f"{self.kind_of_part.__name__} has no {name}")
        if name not in self.values_of_part:
            raise AttributeError(f"this problem's {self.kind_of_part.__name__} has no {name}")
        return self.values_of_part[name]

    def __setattr__(self, name: str, value: Any) -> None:
        getattr(self, name)
        self.values_of_part[name] = value


def run_as_python(function: Any, values: dict[str, Any], *others: Any) -> Any:
    """Call a kernel or a helper as it stands, with the parts that it names."""
    kinds = [note for note in inspect.get_annotations(function).values() if isinstance(note, type)]
    return function(*(Window(kind, values) for kind in kinds if issubclass(kind, Part)), *others)
