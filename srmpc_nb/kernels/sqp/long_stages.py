"""Stages that last several samples, with the input held.

A stage's first sample is integrated and priced as any stage is. Each pass then takes all the stages on by one
more sample, and adds what that does to f, to J, to the noise and to the cost. S is the slope of a sample's z
in the stage's.
"""

from ..dynamics.jacobians import jacobian
from ..dynamics.parameters import estimated_transition
from ..dynamics.states import shortest_error
from ..dynamics.substeps import following_state, integrate, move_points
from ..estimator.noise import noise_rows, process_cov
from ..fields import Plan
from ..language import Array, empty, inline, kernel, lanes, zeros
from ..linalg.matrix import (
    add,
    add_lower,
    add_lower_product,
    add_product,
    copy,
    copy_lower,
    difference,
    dot,
    fill,
    identity,
    loaded,
    lower_sandwich,
    product,
    symmetric,
)
from ..objectives.nominal import OUTPUTS, add_square, barrier_cost, traced_cost_at
from ..stages import Stages, stagewise
from ..traced import add_hessians, add_jacobian_transposed, dense_jacobian
from .nlp import Nlp


@inline
def set_where(stages: Stages, goes_on: bool, out: Array, value: Array, lower: bool) -> None:
    """Lanes cannot branch."""
    for a in range(len(out)):
        if out.ndim == 1:
            out[a] = value[a] if goes_on else out[a]
        else:
            for b in range(a + 1 if lower else out.shape[1]):
                out[a, b] = value[a, b] if goes_on else out[a, b]


@inline
def forecast_columns(plan: Plan, rows: Array) -> Array:
    return rows[len(rows) - plan.n_forecast :]


@inline
def sample_cost(nlp: Nlp, k: int, gradient: Array, H: Array) -> float:
    """At the integrator's point. Its gradient and the lower triangle of its Hessian arrive cleared."""
    cost, rows, z = nlp.cost, nlp.held.sample_row[k], loaded(nlp.integrator.z[k])
    total = add_square(gradient[: nlp.nx], cost.Q, shortest_error(nlp, z[: nlp.nx], rows[: nlp.nx]))
    total += add_square(gradient[nlp.ne :], cost.R, difference(nlp.plan.u[k], rows[nlp.nx : nlp.nx + nlp.nu]))
    copy_lower(H[: nlp.nx, : nlp.nx], cost.Q)
    copy_lower(H[nlp.ne :, nlp.ne :], cost.R)
    if cost.barrier[0] > 0.0:
        barrier = zeros(3, nlp.nu)
        total += barrier_cost(nlp.plan, cost, nlp.limits, k, barrier)
        for i in range(nlp.nu):
            gradient[nlp.ne + i] += barrier[0, i]
            H[nlp.ne + i, nlp.ne + i] += barrier[1, i]
    if cost.traced_costs:
        mu, slopes = empty(cost.costs.n_rows), empty(cost.costs.n_jacobian)
        total += traced_cost_at(cost, k, z, rows[nlp.nx + nlp.nu :][: cost.n_outputs], mu, slopes)
        add_jacobian_transposed(cost.costs, gradient, slopes, mu)
        if cost.n_outputs > 0:
            C = dense_jacobian(cost.costs, slopes, nlp.nz)[OUTPUTS:]
            add_lower_product(H, 1.0, C.T, product(cost.output_weight, C))
        if cost.costs.n_hessian > 0:
            second = empty(cost.costs.n_hessian)
            cost.costs.hessian(z, second)
            add_hessians(cost.costs, H, second, mu)
    return total


@inline
def sensitivity(nlp: Nlp, k: int) -> Array:
    S = identity(nlp.nz, nlp.nz)
    copy(S[: nlp.nx], nlp.held.end_J[k])
    for j in range(nlp.nt if nlp.parameters.decays else 0):
        S[nlp.nx + j, nlp.nx + j] = nlp.held.decayed[j]
    return S


@inline
def wants_noise(nlp: Nlp) -> bool:
    return nlp.loss.learns or nlp.loss.always_sweeps != 0


@inline
def sample_noise(nlp: Nlp, k: int) -> Array:
    return process_cov(nlp.integrator, nlp.noise, noise_rows(nlp.noise.process_noise, nlp.integrator.z[k]), k)


@inline
def add_sample_cost(nlp: Nlp, k: int, sample: int, S: Array, H: Array) -> None:
    """Its value and its gradient. Its Hessian is left in H."""
    cost, goes_on, slope = nlp.cost, nlp.stage_samples[k] > sample, zeros(nlp.nz)
    total = sample_cost(nlp, k, slope, H)
    cost.later_cost[k] += total if goes_on else 0.0
    gradient = product(S.T, slope)
    add(gradient, 1.0, cost.later_gradient[k])
    set_where(nlp, goes_on, cost.later_gradient[k], gradient, False)


@kernel
def price_sample(nlp: Nlp, first: int, sample: int) -> None:
    cost = nlp.cost
    for k in stagewise(nlp, first, nlp.T):
        goes_on, H, S = nlp.stage_samples[k] > sample, zeros(nlp.nz, nlp.nz), sensitivity(nlp, k)
        add_sample_cost(nlp, k, sample, S, H)
        hessian = lower_sandwich(S.T, symmetric(H))
        add_lower(hessian, 1.0, cost.later_hessian[k])
        set_where(nlp, goes_on, cost.later_hessian[k], hessian, True)
        if nlp.loss.dual:
            noisy = dot(symmetric(H[: nlp.ne, : nlp.ne]), symmetric(nlp.noise.stage_W[k]))
            cost.later_noise_cost[k] += 0.5 * noisy if goes_on else 0.0


@kernel
def add_sample(nlp: Nlp, first: int, sample: int) -> None:
    """Once it is integrated."""
    integrator, held = nlp.integrator, nlp.held
    for k in stagewise(nlp, first, nlp.T):
        goes_on = nlp.stage_samples[k] > sample
        set_where(nlp, goes_on, held.end_J[k], product(integrator.J[k], sensitivity(nlp, k)), False)
        if integrator.sums_effects:
            effect = identity(nlp.nx, nlp.nx)
            add_product(effect, 1.0, integrator.J[k, :, : nlp.nx], integrator.summed_effect[k])
            set_where(nlp, goes_on, integrator.summed_effect[k], effect, False)
        if wants_noise(nlp):
            A = estimated_transition(integrator, nlp.parameters, k)
            W = lower_sandwich(A, symmetric(nlp.noise.stage_W[k]))
            add_lower(W, 1.0, sample_noise(nlp, k))
            set_where(nlp, goes_on, nlp.noise.stage_W[k], W, True)


@kernel
def move_on(nlp: Nlp, earliest: int, sample: int) -> int:
    """Load the integrator with this sample of each stage. Returns the first that has one."""
    plan, integrator, held, first = nlp.plan, nlp.integrator, nlp.held, earliest
    for _ in range(nlp.T):
        if nlp.stage_samples[first] > sample:
            break
        first += 1
    for j in range(nlp.nt if nlp.parameters.decays else 0):
        held.decayed[j] *= nlp.parameters.decay[j]
    for stage in range(first, nlp.T):
        row = min(nlp.stage_start[stage] + sample, nlp.stage_start[stage + 1] - 1)
        copy(held.sample_row[stage], plan.sample_rows[row])
    for k in lanes(first, nlp.T):
        z = loaded(integrator.z[k])
        copy(z[: nlp.nx], following_state(integrator, k))
        for j in range(nlp.nt if nlp.parameters.decays else 0):
            z[nlp.nx + j] *= nlp.parameters.decay[j]
        copy(z[nlp.nz :], forecast_columns(plan, held.sample_row[k]))
        set_where(nlp, nlp.stage_samples[k] > sample, integrator.z[k], z, False)
    return first


@kernel
def follow_long_stages(nlp: Nlp, prices: bool) -> bool:
    """After the first samples are integrated. Whether the integrator chose its substeps again."""
    integrator, cost, held, first, chose = nlp.integrator, nlp.cost, nlp.held, 0, False
    fill(held.decayed, 1.0)
    for k in stagewise(nlp, 0, nlp.T + 1):
        copy(held.first_z[k], integrator.z[k])
        copy(held.end_J[k], integrator.J[k])
        if integrator.sums_effects:
            copy(integrator.summed_effect[k], identity(nlp.nx, nlp.nx))
        if wants_noise(nlp):
            copy_lower(nlp.noise.stage_W[k], sample_noise(nlp, k))
        if prices:
            cost.later_cost[k], cost.later_noise_cost[k] = 0.0, 0.0
            fill(cost.later_gradient[k], 0.0)
            fill(cost.later_hessian[k], 0.0)
    for sample in range(1, held.most_samples):
        first = move_on(nlp, first, sample)
        if prices:
            price_sample(nlp, first, sample)
        unresolved = integrator.unresolved if integrator.chooses_substeps else 0
        chose = integrate(nlp.parameters, integrator, nlp.noise, first) or chose
        if integrator.chooses_substeps:
            integrator.unresolved = max(integrator.unresolved, unresolved)
        add_sample(nlp, first, sample)
    for k in stagewise(nlp, 0, nlp.T + 1):
        copy(integrator.z[k], held.first_z[k])
        copy(integrator.J[k], held.end_J[k])
    return chose


@kernel
def move_long_stages(nlp: Nlp) -> None:
    """The same where the matrices are known already. S is then one for all stages."""
    integrator, cost, held, first = nlp.integrator, nlp.cost, nlp.held, 0
    S, one_sample = identity(nlp.nz, nlp.nz), loaded(jacobian(integrator, nlp.T))
    fill(held.decayed, 1.0)
    for k in lanes(0, nlp.T + 1):
        copy(held.first_z[k], integrator.z[k])
        cost.later_cost[k] = 0.0
        fill(cost.later_gradient[k], 0.0)
    for sample in range(1, held.most_samples):
        first = move_on(nlp, first, sample)
        copy(S[: nlp.nx], product(one_sample, S))
        for j in range(nlp.nt):
            S[nlp.nx + j, nlp.nx + j] = held.decayed[j]
        for k in lanes(first, nlp.T):
            add_sample_cost(nlp, k, sample, S, zeros(nlp.nz, nlp.nz))
        move_points(nlp.parameters, integrator, first)
    for k in lanes(0, nlp.T + 1):
        copy(integrator.z[k], held.first_z[k])
