"""Kernels that are easy to compile wrongly give the same numbers as plain Python, in Numba and in C.

test_compiler_refusals.py has those that must be refused instead.
"""

import ctypes

import numpy as np
import pytest
from kernel_runs import START, assert_all_agree, assert_same, in_numba, in_python, load, specialised, text_of

HELPERS = """
HALF = np.float64(0.5)
def bump(ws):
    ws.n += 1
    ws.a += 1.0
    ws.v[0] += 2.0
    return ws.n
def halved(x):
    x = x / 2
    return x
def counted_down(n):
    for _ in range(2):
        n -= 1
    return n
def tail(a):
    a = a[1:]
    return a
def set_then_read(ws, x):
    ws.a = 9.0
    return x
def total(a):
    out = 0.0
    for i in range(len(a)):
        out += a[i]
    return out
def squared(x):
    y = x * x
    return y
@kernel
def noted(ws, i) -> bool:
    ws.m += 1
    i += 1
    return i > 1
@kernel
def blend(ws, share: float, count: int, flips: bool, more: float) -> float:
    return (-share if flips else share) * count + more
@kernel
def scratch(ws, i) -> float:
    z = zeros(4)
    z[i % 4] = 3.0
    return z[1]
"""

NAMES = {
    "an array rebound outside any block": "w = ws.v\nw[0] = 1.0\nw = ws.u\nw[0] = 2.0",
    "an array rebound in a constant branch": "w = ws.v\nif ws.on:\n  w = ws.u\nw[0] = 2.0",
    "an array bound twice in a loop": "for i in range(k):\n  w = ws.v\n  w[i] = 1.0\n  w = ws.M[1]\n"
    "  w[i] = 2.0",
    "a parameter assigned": "x = ws.a\nx += k\nws.b = halved(x) + x",
    "a parameter that was a field": "ws.b = halved(ws.a) + halved(ws.v[1]) + halved(3.0)",
    "a parameter assigned in a loop": "for i in range(3):\n"
    "  ws.m += counted_down(i) * counted_down(k) + i + k",
    "an array parameter rebound": "w = ws.v\ntail(w)[0] = 7.0\nw[0] = 8.0",
    "an argument is read before the helper runs": "ws.b = set_then_read(ws, ws.a)",
    "a kernel's parameter assigned": "noted(ws, k)\nws.n = k\nk += 2\nws.p = k",
    "scalars of every kind for a kernel": "ws.a = blend(ws, ws.b, k, k > 0, 2)",
    "a number set in both branches": "if k > 0:\n  x = 1\nelse:\n  x = 2.5\nws.a = x",
    "a number set in the branch that goes on": "if k > 0:\n  x = k\nelse:\n  return\nws.a = x",
    "a number that changes kind": "x = k\nx = x / 2\nws.a = x",
    "a copy outlives a change": "x = k\nx += 1\ny = x\nif k > 0:\n  x = 9\nws.m, ws.n = x, y",
    "a swap": "ws.a, ws.b = ws.b, ws.a\nws.v[0], ws.v[1] = ws.v[1], ws.v[0]",
    "an array unpacked into itself": "ws.u[1], ws.u[2], ws.u[0] = ws.u",
    "a table named as the stack is": "ws.m = ws.t[k % 4, 1]",
    "a table's row unpacked": "i, j = ws.t[k % 4]\nws.M[i, j] = 9.0",
    "a NumPy constant": "ws.a *= HALF",
    "names that C has": "if_ = k + 1\nfor_ = if_ * 2\n_1 = for_ - 1\nNAN = _1 * 3\ndouble = NAN + 1\n"
    "ws.m = double",
    "a name that a table has in C": "t_table = k % 4\nws.m = ws.t[t_table, 1]",
}

ORDER = {
    "a call right of and": "if k > 0 and bump(ws) > 0:\n  ws.b = 1.0",
    "a call right of or": "if k > 0 or bump(ws) > 9:\n  ws.b = 1.0",
    "calls in a chain": "x = k > 0 and bump(ws) > 9 or k < 2 and bump(ws) > 0\nws.b = 1 if x else 2",
    "a kernel right of and": "if k != 2 and noted(ws, k):\n  ws.b = 1.0",
    "a call after a constant": "if ws.off and bump(ws) or ws.on or bump(ws):\n  ws.b = 1.0",
    "a call before a constant": "if bump(ws) > 0 and ws.off:\n  ws.b = 1.0",
    "a call that changes the left side": "if ws.n == 4 and bump(ws) == 5:\n  ws.b = 1.0",
    "a call in either arm": "ws.m = bump(ws) if k > 1 else -bump(ws) * bump(ws) if k < 0 else 0",
    "a call in an elif": "if k > 1:\n  ws.b = 1.0\nelif bump(ws) > k + 4:\n  ws.b = 2.0",
    "an operand left of a call": "ws.b = ws.a + ws.v[0] * bump(ws) + ws.a",
    "a sum that the call changes": "ws.a += bump(ws)\nws.v[ws.n - 5] += bump(ws)",
    "a call in the target": "ws.v[bump(ws)] = ws.a",
    "an entry that is its own index": "ws.at[ws.at[0]] = 2\nws.at[ws.at[0]] = 3",
    "a callee's locals beside the caller's": "z = zeros(4)\nz[k % 4] = 1.0\n"
    "ws.a = scratch(ws, 1) + total(z[1:])",
}

VIEWS = {
    "a slice longer than its array": "ws.a = total(ws.u[:9])\nws.n = len(ws.u[1:9])",
    "a slice longer than its view": "ws.a = total(ws.v[1:3][:4])\nws.b = total(ws.M.T[3:8, 1])",
    "a slice too long at run time": "ws.a = total(ws.u[: k + 3])\nws.n = len(ws.u[k + 3 :])",
    "a slice that ends before it starts": "ws.m = len(ws.v[4:2])\nws.n = len(ws.v[4 : k + 3])",
    "an index that changes later": "i = k % 2\nw = ws.M[i]\ni += 1\nw[0] = i",
    "an index that changes in a loop": "i = 0\nw = ws.M[i]\nfor j in range(k % 3):\n  i += 1\n  w[j] = i",
    "an index in a field that changes": "w = ws.M[ws.p]\nc = ws.M[:, ws.at[1]]\nws.p = ws.at[0]\n"
    "ws.at[1] = 0\n"
    "w[0], c[0] = 8.0, 9.0",
    "an end that changes later": "w = ws.v[ws.p : ws.n]\nws.p, ws.n = 0, 1\nws.a = total(w)",
    "a view sees later writes": "w = ws.M.T[1]\nx = w[2]\nws.M[2, 1] = 9.0\nws.a, ws.b = w[2], x",
    "zeros in every round": "for i in range(k):\n  z = zeros(3)\n  z[i % 3] += 1.0\n  ws.a += total(z)",
    "an entry of empty that a later round reads": "z = empty(2)\nfor i in range(k):\n  if i == 0:\n"
    "    z[0] = ws.b\n  ws.a += z[0]",
    "an entry of empty read above its write": "z = empty(2)\nfor i in range(k):\n  if i > 0:\n"
    "    ws.a += z[0]\n  z[0] = ws.v[i]",
    "an entry of empty on the side not taken": "z = empty(2)\nws.a = z[0] if k > 9 else 1.0",
}

LOOPS = {
    "reversed with a step": "for i in reversed(range(0, 6, 4)):\n  ws.m = 2 * ws.m + i",
    "reversed with a step at run time": "for i in reversed(range(-2, k, 3)):\n  ws.m = 2 * ws.m + i",
    "reversed with a step down": "for i in reversed(range(k, -4, -2)):\n  ws.m = 2 * ws.m + i",
    "reversed twice": "for i in reversed(rolled(k)):\n  for j in reversed(range(i, 5, 2)):\n"
    "    ws.m = j - ws.m",
    "an end in a field that the body changes": "for i in range(ws.n):\n  ws.n -= 1\n  ws.m += i",
    "an end in a name that the body changes": "n = k + 1\nfor i in range(n):\n  n -= 1\n  ws.m += n",
    "a range kept in a name": "r = range(ws.n)\nws.n = 1\nfor i in r:\n  ws.m += i",
    "jumps": "for i in range(5):\n  if i == k:\n    continue\n  if i > k + 2:\n    break\n  ws.m += i",
    "a return from two loops": "for i in range(3):\n  for j in range(3):\n    if i + j == k:\n      return\n"
    "    ws.m += 1",
    "a tuple of arrays": "for w in (ws.v, ws.u, ws.M[k % 3]):\n  w[0] += len(w)",
    "a tuple is read before its loop": "for x in (ws.a, ws.a + 1, k):\n  ws.a += x",
    "a tuple of tuples": "for pair in ((ws.v, 1), (ws.u, k)):\n  w, x = pair\n  w[1] = x",
    "a return from a tuple": "for x in (1, 2):\n  if x == k:\n    return\n  ws.m += x",
    "a break in a loop inside a tuple's": "for w in (ws.v, ws.u):\n  for i in range(3):\n    if i == k:\n"
    "      break\n    w[i] = 9.0",
}

NUMBERS = {
    "a negative dividend": "ws.at[0], ws.at[1], ws.at[2], ws.at[3] = k % 2, k // 2, ws.m % 7, ws.m // 3",
    "a negative divisor": "ws.at[0], ws.at[1], ws.at[2], ws.at[3] = k % -2, k // -2, 9 % ws.m, -9 // ws.m",
    "negative constants": "ws.m, ws.n = -7 % 3, -7 // 3",
    "int rounds towards zero": "ws.m = int(ws.b * k)\nws.a = math.floor(ws.b)",
    "a quotient of integers": "ws.a = k / 2\nws.b = k / ws.n",
    "an integer plus a real zero is real": "ws.a = (k + 0.0) * 65536 * 65536\n"
    "ws.b = (0.0 - k) * 65536 * 65536",
    "an integer over one is real": "x = k / 1\nfor _ in range(k):\n  x += 0.5\nws.a = x",
    "real functions of an integer": "ws.a = math.fabs(k)\nws.b = 1 if math.isnan(k) else 2",
    "NaN": "ws.a, ws.b = min(ws.gap, 1.0), max(1.0, ws.gap)\nif not ws.gap < k and ws.gap != k:\n  ws.m = 1",
    "signs and brackets": "ws.a = -(-ws.a) - (ws.b - -k) / (2 * 4.0)\nws.m = ~k & (ws.n | 1) - -1",
}

LANES = {
    "a select": "for j in lanes(0, 16):\n  ws.s[j] = ws.X[j, 0] if ws.X[j, 1] > 0 or k > 1 else k",
    "calls right of and, and in an arm": "for j in lanes(0, 8):\n  x = ws.s[j]\n"
    "  ws.s[j] = squared(x) if x > 0 and squared(x) > 2 else 0.0",
    "an offset index": "for j in lanes(8, 16):\n  i = j + k\n  ws.s[j] = ws.X[i, 0] + ws.X[j - 1, 1]",
    "a shift": "for j in lanes(0, 16):\n  for i in range(3):\n    ws.X[j, i] = ws.X[j + 1, i]",
    "a shift of slices": "for j in lanes(0, 16):\n  ws.Y[j, 0, 0] = 1.0\n  for i in range(2):\n"
    "    ws.Y[j, 1, 1:][i] = ws.Y[j + 1, 1, 1:][i]",
    "a local of each lane": "for j in lanes(0, 8):\n  z = zeros(3)\n  z[k % 3] = ws.s[j]\n"
    "  ws.s[j] = z[0] + 1",
    "the last axis of a local": "z = zeros(2, 8)\nz[0, k % 8] = 2.0\nfor j in lanes(0, 8):\n"
    "  z[1, j] = z[0, j] + 1\nws.a = z[1, 2]",
    "work skipped where no lane needs it": "for j in lanes(0, 16):\n  big = ws.s[j] > k\n"
    "  if any_lane(big):\n"
    "    ws.s[j] = 0.0 if big else ws.s[j]",
    "a sum over part of a block": "x = 1.0\nfor j in lanes(2, 14 + k):\n  x += ws.s[j]\n"
    "  x -= ws.X[j, 1]\nws.a = x",
    "a least and a most": "x, y = 99.0, -99.0\nfor j in lanes(k + 3, 11):\n  x = min(x, ws.s[j])\n"
    "  y = max(y, ws.X[j, 2])\nws.a, ws.b = x, y",
    "a sum in an inner loop": "x = 0.0\nfor j in lanes(0, 9):\n  for i in range(k % 3):\n"
    "    x += ws.X[j, i]\n"
    "ws.a = x",
    "a sum of nothing": "x = 2.0\nfor j in lanes(3, k):\n  x += ws.s[j]\nws.a = x",
    "an index compared, and as a real": "for j in lanes(0, 16):\n  ws.s[j] = float(j) if j > k else -1.0",
}

CASES = NAMES | ORDER | VIEWS | LOOPS | NUMBERS | LANES


@pytest.mark.parametrize("case", CASES)
def test_every_way_gives_what_python_gives(case):
    outcome = assert_all_agree(load(text_of(CASES[case], HELPERS)))
    assert any(not np.array_equal(fields[n], START[n], equal_nan=True) for fields in outcome for n in START)


def test_c_does_not_take_a_name_for_a_use_of_the_workspace():
    outcome = assert_all_agree(load("@kernel\ndef run(ws, rows) -> int:\n    return rows + 1"))
    assert [fields["returned"] for fields in outcome] == [-2, 1, 2, 3, 6]


def test_buffers_and_c_functions():
    @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_double), ctypes.c_int)
    def outside(values, count):
        values[1] = values[0] + count
        return -count

    memory = np.zeros(8)
    body = """
        z = zeros(2)
        z[0] = 1.5
        ws.a = z[1] + call(FUNCTION, z, k) + z[1]
        rows, flat = buffer(MEMORY, 2, ws.n), buffer(MEMORY, 8)
        ws.n = 1
        rows[1, 1] = ws.a
        rows[1, 1] = flat[5] + k
        ws.b = flat[5]
    """
    function = ctypes.cast(outside, ctypes.c_void_p).value
    run = load(text_of(body), FUNCTION=function, MEMORY=memory.ctypes.data)
    expected = in_python(run)
    memory[:] = 0
    assert_same(in_numba(specialised(run, simd=True, unroll=0)), expected, "in Numba")
    assert memory[5] == 6.5
