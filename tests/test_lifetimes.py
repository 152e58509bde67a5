"""Two scratch fields share their bytes only where no order of the kernels can need both."""

import pytest
from kernel_runs import load, specialised, text_of

from srmpc_nb.compiler.lifetimes import conflicts

HELPERS = """
@kernel
def start_v(ws):
    discard(ws.v)
    ws.v[0] = 1.0
@kernel
def start_u(ws):
    discard(ws.u)
    ws.u[0] = 2.0
@kernel
def read_v(ws):
    ws.a += ws.v[0]
@kernel
def read_u(ws):
    ws.a += ws.u[0]
"""
V, U = "start_v(ws)\nread_v(ws)\n", "start_u(ws)\nread_u(ws)\n"

# Each has a body, and whether the two fields may share.
CASES = {
    "one after the other": (V + U, True),
    "in turn, in a loop": ("for i in range(k):\n  " + (V + U).replace("\n", "\n  "), True),
    "in two branches": ("if k:\n  start_v(ws)\n  read_v(ws)\nelse:\n  start_u(ws)\n  read_u(ws)", True),
    "interleaved": ("start_v(ws)\n" + U + "read_v(ws)", False),
    "read again in a branch": (V + U + "if k:\n  read_v(ws)", False),
    "read in the next round": ("start_v(ws)\nfor i in range(k):\n  read_v(ws)\n  start_u(ws)", False),
    "started again only in a branch": (V + U + "if k:\n  start_v(ws)\nread_v(ws)", False),
    "a break skips the new start": (
        V + "for i in range(3):\n  start_u(ws)\n  if i == k:\n    break\n  start_v(ws)\nread_v(ws)",
        False,
    ),
    "read in the next call": ("read_v(ws)\nstart_v(ws)\n" + U, False),
    "read by the caller itself": (V + U + "ws.b = ws.v[0]", False),
}


@pytest.mark.parametrize("case", CASES)
def test_fields_share_only_if_their_lifetimes_are_apart(case):
    body, may_share = CASES[case]
    kernels = specialised(load(text_of(body, HELPERS)), simd=False, unroll=0)
    assert conflicts(kernels, ["run"], {"u", "v"}) == {
        "u": set() if may_share else {"v"},
        "v": set() if may_share else {"u"},
    }
