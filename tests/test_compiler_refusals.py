"""What is outside the subset is refused, with the file and the line that is marked `# here`."""

import pytest
from kernel_runs import FILE, load, specialised, text_of

from srmpc_nb.compiler.specialise import KernelError

HELPERS = """
scale = 3.0
def cleared(a):
    a[0] = 0.0
    return True
def scaled(x, *, scale=2.0):
    return scale * x
@kernel
def other(ws, i) -> int:
    return i
"""

LANES = "for j in lanes(0, 8):\n  "

# Each has a body, and a part of the message.
BODIES = {
    "an array rebound in a loop": (
        "w = ws.v\nfor i in range(k):\n  w[0] = 1.0\n  w = ws.u # here",
        "rebound",
    ),
    "an array rebound in a branch": ("w = ws.v\nif k > 0:\n  w = ws.u # here\nw[0] = 1.0", "rebound"),
    "arrays swapped in a loop": ("p, q = ws.v, ws.u\nfor i in range(k):\n  p, q = q, p # here", "rebound"),
    "an array rebound to a number": ("w = ws.v\nif k > 0:\n  w = 1.0 # here", "rebound"),
    "a number rebound to an array": ("w = 1.0\nif k > 0:\n  w = ws.v # here", "rebound"),
    "an array from either branch": ("if k:\n  w = ws.v\nelse:\n  w = ws.u\nw[0] = 1.0 # here", "no value"),
    "an array from either arm": ("w = ws.v if k else ws.u # here", "a number is needed"),
    "a name from one branch": ("if k:\n  x = 1.0\nws.a = x # here", "no value"),
    "a name from the round before": ("for i in range(k):\n  if i:\n    ws.a = x # here\n  x = i", "no value"),
    "an index after its loop": ("i = 0\nfor i in range(k):\n  pass\nws.m = i # here", "no value"),
    "an index assigned": ("for i in range(k):\n  i += 1 # here", "loop's index"),
    "an index used twice": ("for i in range(k):\n  for i in range(2): # here\n    pass", "loop's index"),
    "an integer that becomes real": ("x = 0\nfor i in range(k):\n  x += 0.5 # here", "real value cannot be"),
    "a real in an integer field": ("ws.n = ws.a # here", "real value cannot be stored as int"),
    "a real zero added to an integer": ("ws.n = k + 0.0 # here", "real value cannot be stored as int"),
    "a truth value in a field": ("ws.n = k > 0 # here", "bool value cannot be stored"),
    "a write to a table": ("ws.order[k] = 1 # here", "is constant"),
    "a write to a table's known entry": ("ws.order[0] = 1 # here", "one number at a time"),
    "a write to a constant": ("ws.nx = 1 # here", "one number at a time"),
    "a write to a slice": ("ws.v[:] = 1.0 # here", "one number at a time"),
    "a missing field": ("ws.nothing = 1.0 # here", "no nothing"),
    "arithmetic on arrays": ("w = ws.v + 1.0 # here", "a number is needed"),
    "arithmetic on truth values": ("ws.n = (k > 0) + 1 # here", "cannot take bool"),
    "the remainder of a real": ("ws.a = ws.b % 2 # here", "cannot take real"),
    "or as a value": ("ws.n = k or 1 # here", "only truth values"),
    "a power": ("ws.a = ws.b**2 # here", "cannot use"),
    "a chained comparison": ("x = 0 < k < 2 # here", "cannot use"),
    "min of three": ("ws.n = min(k, 1, 2) # here", "takes 2 numbers"),
    "while": ("while k: # here\n  pass", "cannot use this statement"),
    "for with else": ("for i in range(k): # here\n  pass\nelse:\n  pass", "cannot use this statement"),
    "an index past the end": ("ws.a = ws.v[1:3][2] # here", "outside v"),
    "a negative index": ("ws.a = ws.v[-1] # here", "outside v"),
    "a real index": ("ws.a = ws.v[k / 1] # here", "no index"),
    "too many indices": ("ws.a = ws.v[0, 0] # here", "too many"),
    "a negative end of a slice": ("w = ws.v[:-1] # here", "not negative"),
    "a slice with a step": ("w = ws.v[::2] # here", "cannot use"),
    "too few names to unpack into": ("x, y = ws.u # here", "3 values"),
    "an array of unknown length unpacked": ("x, y = ws.v[:k] # here", "known when compiling"),
    "a local of unknown size": ("z = zeros(k) # here", "known when compiling"),
    "a step known only at run time": ("for i in range(0, 4, k): # here\n  pass", "step"),
    "a real end of a range": ("for i in range(ws.a): # here\n  ws.n += 1", "plain integers"),
    "an array as the end of a range": ("for i in range(ws.v): # here\n  ws.n += 1", "a number is needed"),
    "a loop over an array": ("for x in ws.v: # here\n  ws.a += x", "range or a tuple"),
    "a break from a tuple": ("for x in (1, 2): # here\n  if k:\n    break", "left early"),
    "a continue in a tuple in a loop": (
        "for i in range(k):\n  for x in (1, 2): # here\n    if k:\n      continue",
        "left early",
    ),
    "a value from a kernel of None": ("return 1 # here", "cannot be returned"),
    "an array from a kernel": ("return ws.v # here", "one number or nothing"),
    "a real for a kernel": ("other(ws, 0.5) # here", "cannot take a real value"),
    "an array for a kernel": ("other(ws, ws.v) # here", "a number is needed"),
    "no integer for a kernel": ("other(ws) # here", "takes 2 arguments"),
    "a keyword-only parameter": ("ws.a = scaled(1.0) # here", "plain parameters"),
    "a NumPy function": ("ws.a = np.sin(ws.a) # here", "cannot call"),
    "a lane's index stored": (LANES + "ws.s[j] = j # here", "lane value cannot be stored"),
    "a lane's index in a product": (LANES + "ws.s[j] = 0.5 * j # here", "may only be offset"),
    "a lane's index in a sum": (LANES + "ws.s[j] += j + 1 # here", "may only be offset"),
    "a lane's index as a condition": (LANES + "if j: # here\n    ws.s[j] = 1.0", "not branch"),
    "a lane's index as an end": (LANES + "for i in range(j): # here\n    ws.s[j] += 1.0", "plain integers"),
    "a lane's index in a slice": (LANES + "w = ws.s[j:] # here", "must be integers"),
    "a lane's index on another axis": (LANES + "ws.s[j] = ws.v[j] # here", "cannot run along"),
    "a lane's index into a table": (LANES + "ws.s[j] = ws.order[j] # here", "cannot run along"),
    "lanes with a step": ("for j in lanes(0, 8, 2): # here\n  ws.s[j] = 1.0", "too many"),
    "lanes reversed": ("for j in reversed(lanes(0, 8)): # here\n  pass", "no order"),
    "lanes that branch": (LANES + "if ws.s[j] > 0: # here\n    ws.s[j] = 0.0", "not branch"),
    "lanes that choose an effect": (LANES + "x = ws.s[j] > 0 and cleared(ws.X[j]) # here", "not branch"),
    "lanes that break": (LANES + "if k:\n    break # here", "left early"),
    "lanes that return": (LANES + "for i in range(k):\n    return # here", "or return"),
    "lanes that call a kernel": (LANES + "other(ws, k) # here", "cannot call a kernel"),
    "lanes in lanes": (LANES + "for i in lanes(0, 8): # here\n    pass", "nested"),
    "lanes that multiply": ("x = 1.0\n" + LANES + "x *= ws.s[j] # here", "only by `+=`"),
    "lanes that read their sum": (
        "x = 0.0\nfor j in lanes(0, 8): # here\n  x += ws.s[j]\n  ws.s[j] = x",
        "no value until",
    ),
    "lanes that write one field": (LANES + "ws.a = 1.0 # here", "their own index"),
    "lanes that write a neighbour": (LANES + "ws.s[j + 1] = 1.0 # here", "their own index"),
    "lanes that read a neighbour": (LANES + "ws.s[j] = ws.s[j - 1] # here", "its own part"),
    "a shift after a write": (
        LANES + "ws.s[j] = 1.0\n  ws.X[j, 0] = ws.s[j]\n  ws.s[j] = ws.s[j + 1] # here",
        "own part",
    ),
    "a shift made twice": (LANES + "for i in range(k):\n    ws.s[j] = ws.s[j + 1] # here", "its own part"),
}

# Whole texts.
TEXTS = {
    "a helper's array rebound in a loop": (
        "def walk(a, n):\n  for i in range(n):\n    a = a[1:] # here\n" + text_of("walk(ws.v, k)"),
        "rebound",
    ),
    "a helper that returns early": (
        "def sign(x):\n  if x < 0:\n    return -1 # here\n  return 1\n" + text_of("ws.m = sign(k)"),
        "cannot use this statement",
    ),
    "two kernels of one name": (
        "@kernel\ndef f(ws):\n  ws.a = 1.0\nfirst = f\n@kernel\ndef f(ws): # here\n  ws.a = 2.0\n"
        + text_of("first(ws)\nf(ws)"),
        f"has the name of the kernel at {FILE}:1",
    ),
    "a callee with its caller's name": (
        "@kernel\ndef run(ws): # here\n  ws.a = 1.0\nfirst = run\n" + text_of("first(ws)"),
        "has the name of",
    ),
    "recursion": ("@kernel\ndef run(ws, k): # here\n  if k:\n    run(ws, k - 1)", "calls itself"),
    "an array as a parameter": ("@kernel\ndef run(ws, k: Array): # here\n  pass", "parts and"),
    "a field that the part does not declare": (
        "class Narrow(Part):\n  __annotations__ = {'a': float}\n"
        "@kernel\ndef run(ws: Narrow, k):\n  ws.a = ws.b # here",
        "Narrow has no b",
    ),
    "a part of the wrong kind": (
        "class Narrow(Part):\n  pass\n@kernel\ndef f(ws: Narrow):\n  pass\n" + text_of("f(ws) # here"),
        "Narrow",
    ),
    "an end with no value": (
        "@kernel\ndef run(ws, k) -> int: # here\n  if k:\n    return 1",
        "without returning",
    ),
    "a bare return": ("@kernel\ndef run(ws, k) -> int:\n  return # here", "must return"),
    "a real for an integer": ("@kernel\ndef run(ws, k) -> int:\n  return ws.a # here", "cannot be returned"),
}

CASES = {case: (text_of(body, HELPERS), cause) for case, (body, cause) in BODIES.items()} | TEXTS


@pytest.mark.parametrize("case", CASES)
def test_it_is_refused_with_its_place(case):
    text, cause = CASES[case]
    (line,) = (number for number, line in enumerate(text.splitlines(), 1) if line.endswith("# here"))
    for unroll in (0, 320):
        with pytest.raises(KernelError) as refusal:
            specialised(load(text), simd=True, unroll=unroll)
        assert str(refusal.value).startswith(f"{FILE}:{line}: ")
        assert cause in str(refusal.value)


def test_a_refusal_in_a_helper_names_the_call_too():
    text = "def f(ws):\n  ws.n = ws.v[9]\n" + text_of("f(ws)")
    with pytest.raises(KernelError, match=f"^{FILE}:2: ") as refusal:
        specialised(load(text), simd=False, unroll=0)
    assert refusal.value.__notes__ == [f"reached from {FILE}:6"]
