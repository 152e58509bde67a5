"""Memory and construction time against their targets, and the count of operations."""

import pytest

from bench import resources
from bench.catalogue import SLOW_TO_BUILD
from bench.flops import count_operations
from bench.problems import SOLVERS
from bench.sweeps import PARTS, kernel_times, workspace_at_yardstick


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("name", "target"), resources.MEMORY_TARGETS.items())
def test_memory(name, target, solver):
    assert resources.controller_bytes(name, solver) <= target


@pytest.mark.parametrize("what", ["horizon", pytest.param("rows", marks=pytest.mark.slow_to_build)])
def test_memory_grows_in_proportion(what):
    assert resources.memory_growth(what) <= resources.MEMORY_GROWTH_TARGET


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow_to_build] * (name in SLOW_TO_BUILD))
        for name in resources.COLD_TARGETS_S
    ],
)
def test_constructor(name, pytestconfig):
    cold, warm = resources.constructor_seconds(name)
    if not pytestconfig.getoption("quick"):
        assert cold <= resources.COLD_TARGETS_S[name]
        assert warm <= resources.WARM_TARGETS_S.get(name, cold)


def test_the_count_of_a_sweep_matches_its_formula():
    """λ_k = Aᵀ λ_{k+1} + ∇l is nx² multiply-adds, for each stage but the first."""
    ws = workspace_at_yardstick("reactor")
    products = (ws.T - 1) * ws.layout.model.nx**2
    assert count_operations(ws, ["costate_sweep"]) == {"additions": products, "multiplications": products}


def test_the_profiled_kernels_make_up_algorithm_1():
    assert list(kernel_times("reactor", rounds=1)) == list(PARTS)
    assert count_operations(workspace_at_yardstick("reactor"), PARTS).total() > 0
