"""Where W or V is a function, ⟨W̄, W⟩ + ⟨V̄, V⟩ gives the QP a slope and a curvature.

With the gains held, the loss is linear in W and V, and better gains can only lower it. So this curvature is
enough to keep a step from overshooting.
"""

from ..dynamics.fields import Integrator, Passes
from ..estimator.fields import Noise
from ..fields import Plan
from ..language import Array, empty, inline, kernel, lanes, zeros
from ..linalg.matrix import add, add_lower, convex_part, copy_lower, fill
from ..stages import Stages
from ..traced import Function, add_hessians, add_jacobian_transposed
from .covariance import reading_point
from .fields import Sweeps


@inline
def add_terms(stages: Stages, f: Function, z: Array, bar: Array, span: Array, g: Array, H: Array) -> None:
    """Those in the variables from span[0] up to span[1]."""
    slopes, z_bar, curved = empty(f.n_jacobian), zeros(stages.nz), zeros(stages.nz, stages.nz)
    if f.n_jacobian > 0:
        f.slope(z, empty(f.n_rows), slopes)
        add_jacobian_transposed(f, z_bar, slopes, bar)
        add(g[span[0] : span[1]], 1.0, z_bar[span[0] : span[1]])
    if f.n_hessian > 0:
        second = empty(f.n_hessian)
        f.hessian(z, second)
        add_hessians(f, curved, second, bar)
        add_lower(H[span[0] : span[1], span[0] : span[1]], 1.0, curved[span[0] : span[1], span[0] : span[1]])


@kernel
def add_noise_terms(plan: Plan, integrator: Integrator, passes: Passes, noise: Noise, sweeps: Sweeps) -> None:
    """A sensor sees the input of the stage before."""
    fill(sweeps.V_bar[plan.T], 0.0)
    for k in lanes(0, plan.T):
        g, H = zeros(plan.nz), zeros(plan.nz, plan.nz)
        following = reading_point(plan, k + 1)
        add_terms(plan, noise.process_noise, integrator.z[k], sweeps.W_bar[k], (0, plan.nz), g, H)
        add_terms(plan, noise.sensor_noise, reading_point(plan, k), sweeps.V_bar[k], (0, plan.ne), g, H)
        add_terms(plan, noise.sensor_noise, following, sweeps.V_bar[k + 1], (plan.ne, plan.nz), g, H)
        add(passes.g[k], 1.0, g)
        if sweeps.curved_noise:
            copy_lower(sweeps.noise_curvature[k], convex_part(H))
