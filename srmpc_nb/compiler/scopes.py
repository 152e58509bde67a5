"""What the names of one expanded function stand for, and where they may be used.

A name may stand for a view or a constant, of which nothing is left at run time. So a binding lives only in
the run-time block that made it, and a nested block may change it only if it is a variable.
"""

import builtins
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .sources import Definition
from .tree import Named


class Binding(NamedTuple):
    value: Any
    depth: int  # how many run-time blocks were open
    changes: bool = False  # whether it is this name's own variable


@dataclass
class Frame:
    definition: Definition
    module: dict[str, Any]
    top_level: bool
    depth: int  # how many run-time blocks were open at its start
    names: dict[str, Binding] = field(default_factory=dict)
    indices: set[str] = field(default_factory=set)  # of the loops that are open
    returned: bool = False
    result: Any = None

    def look_up(self, name: str) -> Any:
        if name in self.names:
            return self.names[name].value
        if name in self.definition.bindings:
            raise NameError(f"{name} may have no value here: it was set in a loop or a branch, or not yet")
        if name not in self.module:
            return getattr(builtins, name)
        value = self.module[name]
        if type(value) is int:
            value = Named(value)
            value.name = name
        return value

    def bind(self, name: str, binding: Binding) -> None:
        if name in self.indices:
            raise SyntaxError(f"{name} is a loop's index, and cannot be assigned inside that loop")
        if name in self.names and self.names[name].depth < binding.depth:
            raise SyntaxError(f"{name} cannot be rebound inside a run-time loop or branch")
        self.names[name] = binding

    def close(self, depth: int) -> dict[str, Binding]:
        """Forget and return what was bound at this depth."""
        ended = {name: binding for name, binding in self.names.items() if binding.depth == depth}
        for name in ended:
            del self.names[name]
        return ended
