"""Memory and construction time against their targets, and the count of operations."""

import pytest

from bench import parts, resources
from bench.catalogue import SLOW_TO_BUILD
from bench.flops import count_operations
from bench.problems import SOLVERS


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
    """(x̄_k, σ_k) = Jᵀ x̄_{k+1} + g_k is a product with each entry of each stage's J."""
    ws = parts.workspace("reactor")
    assert count_operations(ws, "gradient_sweep")["multiplications"] == ws.T * ws.J[0].size


def test_the_profiled_kernels_give_the_gradient_and_can_be_counted():
    ws = parts.workspace("reactor")
    assert list(parts.kernel_times("reactor", rounds=1)) == list(parts.KERNELS)
    assert (
        sum(count_operations(ws, name, *parts.arguments_of(ws, name)).total() for name in parts.KERNELS) > 0
    )
