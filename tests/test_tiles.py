"""The machine code for large matrices and for elementary functions, against NumPy."""

import math

import numpy as np
import pytest
from kernel_runs import Small, load, text_of

from srmpc_nb.compiler import build, pipeline, tiles, vectors
from srmpc_nb.compiler.specialise import Specialiser
from srmpc_nb.compiler.tree import REAL, Storage, size_of
from srmpc_nb.compiler.views import View
from srmpc_nb.kernels.language import Array
from srmpc_nb.kernels.linalg import matrix, sparse
from srmpc_nb.layout.elimination import elimination


def compiled(body, arrays, lanes=0, argument=0):
    """What the kernel leaves in these arrays. One named "packed" is a triangle."""
    run = load(text_of(body), **{name: getattr(matrix, name) for name in dir(matrix) if name[0] != "_"})
    run.__annotations__["ws"] = type("Own", (Small,), {"__annotations__": dict.fromkeys(arrays, Array)})
    storages = {
        name: Storage(name, value.shape, REAL, "field", value.ndim == 1, triangular=name == "packed")
        if name in ("packed", "x", "y")
        else Storage(name, value.shape, REAL, "field")
        for name, value in arrays.items()
    }
    specialiser = Specialiser({name: View.of(s) for name, s in storages.items()}, simd=True, unroll=0)
    specialiser.kernel(run)
    starts = np.cumsum([8, *map(size_of, storages.values())]).tolist()
    with pipeline.compiling():
        places = dict(zip(arrays, starts, strict=False))
        program = build.Program(
            build.compile_kernels(specialiser.kernels, places, starts[-1], {"run": 0}, lanes)
        )
    stored = [v[np.tril_indices(len(v))] if name == "packed" else v.ravel() for name, v in arrays.items()]
    record, stack = np.concatenate([np.zeros(8), *stored]), np.full(program.stack_words, np.nan)
    program.bound("run", record.ctypes.data, stack.ctypes.data, argument)()
    found = zip(storages.items(), np.split(record, starts)[1:], strict=False)
    return {name: values.reshape(storage.stored_shape) for (name, storage), values in found}


MATRICES = """
    copy(ws.AB, product(ws.A, ws.B))
    copy(ws.BtAt, product(ws.B.T, ws.A.T))
    copy_symmetric(ws.AAt, lower_product(ws.A, ws.A.T))
    add_product(ws.Av, -2.0, ws.A, ws.v)
    add_product(ws.v, 1.0, ws.A[:k].T, ws.Av[:k])
    copy(ws.whole, symmetric(ws.packed))
    add_lower(ws.lower, 3.0, ws.packed)
    copy_lower(ws.packed, ws.AAt)
    ws.dots[0], ws.dots[1] = dot(ws.A, ws.A), dot(ws.A[0], ws.A[1])
"""


@pytest.mark.parametrize("registers", [(4, 16), (8, 32)], ids=["AVX2", "AVX-512"])
@pytest.mark.parametrize("shape", [(6, 7, 2), (9, 6, 13), (12, 16, 12), (19, 3, 21), (34, 70, 6)], ids=str)
def test_tiles_equal_numpy_with_either_size_of_register(shape, registers, monkeypatch):
    for module in (tiles, vectors):
        monkeypatch.setattr(module, "registers", lambda: vectors.Registers(*registers))
    (n, m, p), rng = shape, np.random.default_rng(0)
    shapes = {"A": (n, m), "B": (m, p), "AB": (n, p), "BtAt": (p, n), "Av": n, "v": m, "dots": 2}
    shapes |= dict.fromkeys(("AAt", "packed", "whole", "lower"), (n, n))
    given = {name: rng.integers(-9, 9, size).astype(float) for name, size in shapes.items()}
    A, B, triangle = given["A"], given["B"], np.tril(given["packed"])
    Av = given["Av"] - 2 * A @ given["v"]
    expected = {"AB": A @ B, "BtAt": B.T @ A.T, "AAt": A @ A.T, "Av": Av, "v": given["v"] + Av[:5] @ A[:5]}
    expected |= {"whole": triangle + np.tril(triangle, -1).T, "lower": given["lower"] + 3 * triangle}
    expected |= {"packed": (A @ A.T)[np.tril_indices(n)], "dots": [np.sum(A * A), A[0] @ A[1]]}
    found = compiled(MATRICES, given, registers[0], 5)
    for name, value in expected.items():
        np.testing.assert_array_equal(found[name], value, name)


@pytest.mark.parametrize("name", ["sin", "cos", "tan", "exp", "tanh", "log"])
def test_a_function_of_all_lanes_is_right_to_a_few_last_places(name):
    rng, largest = np.random.default_rng(0), 14 if name in ("sin", "cos", "tan") else 308
    sizes = [10 ** rng.uniform(-323, largest, 4000), rng.uniform(0, 4, 4000), rng.uniform(0, 760, 4000)]
    sizes += [np.arange(3996) * math.pi / 2, [math.inf, math.nan, 5e-324, 1]]
    x = np.r_[np.concatenate(sizes), -np.concatenate(sizes)]
    found = compiled(f"for i in lanes(0, {len(x)}):\n    ws.y[i] = math.{name}(ws.x[i])", {"x": x, "y": x})[
        "y"
    ]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, getattr(np, name)(x), rtol=1e-15, atol=1e-323)


@pytest.mark.parametrize("density", [0, 0.15, 0.4, 1])
def test_sparse_factors_solve_in_any_units(density):
    rng = np.random.default_rng(1)
    units, mask = 10 ** rng.uniform(-8, 8, 9), rng.random((9, 9)) < density
    A, B = np.eye(9) - 0.4 * mask * rng.normal(size=(9, 9)), rng.normal(size=(9, 3))
    pattern = elimination(9, zip(*np.nonzero(mask), strict=True))
    factors = (units[:, None] * A / units)[*pattern.entry_at.T]
    sparse.factorise_sparse(pattern, factors)
    for transposed, scale in ((False, units[:, None]), (True, 1 / units[:, None])):
        X = scale * B
        sparse.solve_sparse(pattern, factors, X, transposed)
        np.testing.assert_allclose(X / scale, np.linalg.solve(A.T if transposed else A, B), rtol=1e-10)
