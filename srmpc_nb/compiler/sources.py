"""The source of the kernels and of the compiler, read once on import so that it is the code that runs."""

import ast
import functools
import hashlib
import inspect
import linecache
import re
from collections import Counter
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Any, NamedTuple

_PACKAGE = __name__.partition(".")[0]


def _modules_in(folder: Traversable, package: str) -> Iterator[tuple[str, bytes]]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir():
            yield from _modules_in(entry, f"{package}.{entry.name}")
        elif entry.name.endswith(".py"):
            yield f"{package}.{entry.name[:-3]}", entry.read_bytes()


_SOURCES = {
    part: dict(_modules_in(resources.files(_PACKAGE) / part, f"{_PACKAGE}.{part}"))
    for part in ("kernels", "compiler", "layout")
}


@functools.cache
def digest(part: str) -> str:
    """Of "kernels", "compiler" or "layout"."""
    if not _SOURCES[part]:
        raise RuntimeError(
            f"{_PACKAGE} compiles its kernels from their source, and this install has only .pyc files. "
            f"Ship the .py files of its kernels, compiler and layout folders too"
        )
    return hashlib.sha256(repr(_SOURCES[part]).encode()).hexdigest()


def kernel_names() -> list[str]:
    found = re.findall(
        rb"^@(?:kernel|rare|dormant)\s+def (\w+)", b"\n".join(_SOURCES["kernels"].values()), re.MULTILINE
    )
    return sorted(name.decode() for name in found)


class Definition(NamedTuple):
    syntax: ast.FunctionDef
    file: str
    bindings: Counter[str]  # how often each local name is bound, as a parameter or by assignment


def _statements(node: Any) -> Iterator[Any]:
    """Nested ones too, but no expressions, which are most of a file."""
    for statement in (*getattr(node, "body", ()), *getattr(node, "orelse", ())):
        yield statement
        yield from _statements(statement)


@functools.lru_cache(maxsize=128)
def _functions_in(source: str | bytes) -> dict[int, ast.FunctionDef]:
    nodes = (node for node in _statements(ast.parse(source)) if isinstance(node, ast.FunctionDef))
    return {min([node.lineno, *(item.lineno for item in node.decorator_list)]): node for node in nodes}


@functools.lru_cache(maxsize=1024)
def definition_of(function: Any) -> Definition:
    """Generated functions carry their text in an attribute `source`."""
    if not inspect.isfunction(function):
        raise SyntaxError(f"a kernel cannot call {function!r}")
    code = function.__code__
    source = (
        getattr(function, "source", None)
        or _SOURCES["kernels"].get(function.__module__)
        or "".join(linecache.getlines(code.co_filename, function.__globals__))
    )
    syntax = _functions_in(source).get(code.co_firstlineno)
    if syntax is None or code.co_freevars:
        raise SyntaxError(f"a kernel can call only plain functions whose source is at hand, not {function!r}")
    if syntax.args.posonlyargs or syntax.args.kwonlyargs or syntax.args.vararg or syntax.args.kwarg:
        raise SyntaxError(f"a kernel can call only functions with plain parameters, not {syntax.name}")
    targets = (
        t for s in _statements(syntax) for t in getattr(s, "targets", [getattr(s, "target", None)]) if t
    )
    stored = (n.id for t in targets for n in getattr(t, "elts", [t]) if isinstance(n, ast.Name))
    bindings = Counter([*(parameter.arg for parameter in syntax.args.args), *stored])
    return Definition(syntax, code.co_filename, bindings)
