"""Run the text of some kernels as plain Python, through Numba and through C, on one small workspace.

The text defines `run(ws, k)`, which returns an integer or nothing. An outcome is what it returned and every
field, for each of `ARGUMENTS`.
"""

import math
import subprocess
import tempfile
import textwrap
from pathlib import Path
from types import FunctionType

import compilers
import numpy as np

from srmpc_nb.compiler import build, pipeline
from srmpc_nb.compiler.c_dialect import DOUBLE
from srmpc_nb.compiler.c_source import CPrinter
from srmpc_nb.compiler.parts import Window
from srmpc_nb.compiler.specialise import Specialiser
from srmpc_nb.compiler.tree import INT, REAL, Cell, Storage
from srmpc_nb.compiler.views import View
from srmpc_nb.kernels import language

FILE = "<kernels>"
ARGUMENTS = (-3, 0, 1, 2, 5)
STAGES = 24
STAGED = ("X", "Y", "s")
CONSTANTS = {"nx": 3, "on": True, "off": False, "half": 0.5}
TABLES = {"order": np.array([2, 0, 1, 1, 2, 0]), "t": np.array([[0, 2], [1, 0], [2, 1], [1, 1]])}


def _quarters(*shape, step):
    """Numbers of either sign, on which arithmetic is exact."""
    return ((np.arange(1, math.prod(shape) + 1) * step) % 29 - 14).reshape(shape) / 4


START = {
    "a": np.array(1.5),
    "b": np.array(-2.25),
    "gap": np.array(np.nan),
    "m": np.array(-7),
    "n": np.array(4),
    "p": np.array(1),
    "v": _quarters(6, step=5),
    "u": _quarters(3, step=11),
    "M": _quarters(3, 5, step=7),
    "at": np.array([0, 2, 1, 0]),
    "X": _quarters(STAGES, 3, step=3),
    "Y": _quarters(STAGES, 3, 3, step=13),
    "s": _quarters(STAGES, step=17),
}
_STORAGES = {
    name: Storage(name, value.shape, INT if value.dtype.kind == "i" else REAL, "field", name in STAGED)
    for name, value in START.items()
}


class Small(language.Part):
    __annotations__ = dict.fromkeys((*START, *TABLES, *CONSTANTS), language.Array)


def text_of(body, helpers=""):
    """`run` with this body, after the other functions."""
    indented = textwrap.indent(textwrap.dedent(body).strip(), "    ")
    return f"{textwrap.dedent(helpers)}\n@kernel\ndef run(ws, k):\n{indented}\n"


def load(text, code=None, **names):
    """Its `run`, or that of `code`. What is not annotated is the workspace, and then integers."""
    scope = {**vars(language), "Small": Small, "__name__": "kernels", "math": math, "np": np, **names}
    exec(compile(code or text, FILE, "exec"), scope)
    for value in scope.values():
        if isinstance(value, FunctionType) and value.__code__.co_filename == FILE:
            value.source = text
            first, *others = value.__code__.co_varnames[: value.__code__.co_argcount] or ["ws"]
            value.__annotations__ = {first: Small, **dict.fromkeys(others, int), **value.__annotations__}
    return scope["run"]


def specialised(run, *, simd, unroll):
    workspace = {name: View.of(s) if s.shape else Cell(s, ()) for name, s in _STORAGES.items()}
    for name, table in TABLES.items():
        workspace[name] = View.of(Storage(name, table.shape, INT, "table", content=table.astype(np.int16)))
    specialiser = Specialiser(workspace | CONSTANTS, simd=simd, unroll=unroll)
    specialiser.kernel(run)
    return specialiser.kernels


def in_python(run):
    outcome = []
    for argument in ARGUMENTS:
        fields = {name: value.copy() if value.ndim else value.item() for name, value in START.items()}
        ws = Window(Small, fields | TABLES | CONSTANTS)
        outcome.append({"returned": run(ws, argument) or 0, **{name: getattr(ws, name) for name in START}})
    return outcome


def in_numba(kernels):
    slots = {name: slot for slot, name in enumerate(kernels)}
    offsets, words = {}, 8 + len(slots)
    for name, value in START.items():
        offsets[name], words = words, words + value.size
    with pipeline.compiling():
        program = build.Program(build.compile_kernels(kernels, offsets, words, slots))
    outcome = []
    for argument in ARGUMENTS:
        record, stack = np.zeros(words + 8), np.full(program.stack_words + 8, 77.0)
        record.view(np.int64)[: len(slots)] = [program.addresses[name] for name in slots]
        fields = {}
        for name, value in START.items():
            flat = record[offsets[name] :][: value.size].view(value.dtype)
            if name in STAGED:
                fields[name] = np.moveaxis(flat.reshape(*value.shape[1:], STAGES), -1, 0)
            else:
                fields[name] = flat.reshape(value.shape)
            fields[name][...] = value
        returned = program.bound("run", record.ctypes.data, stack.ctypes.data, argument)()
        assert (stack[program.stack_words :] == 77).all(), "it wrote past the stack that it asked for"
        outcome.append({"returned": returned, **fields})
    return outcome


def c_text(kernels):
    """A program that reads records, runs the kernels on each, and writes them back."""
    printer = CPrinter("record *", set(kernels))
    functions = [printer.function(kernel) for kernel in kernels.values()]
    fields = [f"{DOUBLE.declaration(name, storage)};" for name, storage in _STORAGES.items()]
    call = "run(&ws, ws.returned)" if kernels["run"].arguments else "run(&ws)"
    return "\n".join(
        [
            "#include <math.h>\n#include <stdint.h>\n#include <stdio.h>",
            f"typedef struct {{ int returned; {' '.join(fields)} }} record;",
            printer.definitions(),
            *functions,
            "int main(void) {\n    record ws;",
            *(f"    (void){name};" for name in kernels),
            "    while (fread(&ws, sizeof ws, 1, stdin)) {",
            f"        ws.returned = {call if kernels['run'].returns else f'({call}, 0)'};",
            "        fwrite(&ws, sizeof ws, 1, stdout);\n    }\n    return 0;\n}\n",
        ]
    )


def in_c(kernels, *flags):
    kinds = [(name, "i4" if s.kind == INT else "f8", s.shape) for name, s in _STORAGES.items()]
    records = np.zeros(len(ARGUMENTS), np.dtype([("returned", "i4"), *kinds], align=True))
    for name, value in {"returned": ARGUMENTS, **START}.items():
        records[name] = value
    with tempfile.TemporaryDirectory() as folder:
        source, program = Path(folder) / "kernels.c", Path(folder) / "kernels"
        source.write_text(c_text(kernels), "utf-8")
        compilers.build("gcc", "-std=c99", *flags, source, "-o", program, "-lm")
        done = subprocess.run([program], input=records.tobytes(), capture_output=True, check=True, timeout=20)
    return [
        {name: row[name] for name in row.dtype.names} for row in np.frombuffer(done.stdout, records.dtype)
    ]


def assert_same(found, expected, way):
    for argument, one, other in zip(ARGUMENTS, found, expected, strict=True):
        for name, value in other.items():
            if not np.array_equal(one[name], value, equal_nan=True):
                raise AssertionError(f"{way}, with k = {argument}: {name} is {one[name]}, not {value}")


def assert_all_agree(run, *c_flags, numba=True):
    """Raises `KernelError` if any way refuses it."""
    expected = in_python(run)
    for simd in (False, True)[: 1 + numba]:
        for unroll in (0, 320):
            kernels = specialised(run, simd=simd, unroll=unroll)
            if numba:
                assert_same(in_numba(kernels), expected, f"in Numba, {simd=}, {unroll=}")
            if not simd:
                assert_same(in_c(kernels, *c_flags), expected, f"in C, {unroll=}")
    return expected
