"""The Gaussian second-order terms of the measurement update, with the prior Σ:

ŷ_i += ½ tr(∇²h_i Σ)      V_ij += ½ tr(∇²V_ij Σ) + ½ tr(∇²h_i Σ ∇²h_j Σ)
"""

import math

from ..fields import Plan
from ..language import Array, empty, inline, kernel, zeros
from ..linalg.matrix import add, copy, dot, factorise, loaded, quadratic
from ..plan import point
from ..traced import Function, dense_jacobian
from .fields import Estimator, Noise
from .noise import as_matrix, with_sensor_factors

# A prior is too wide for the expansion if a reading could narrow it by the first factor, and the expansion
# would outweigh that reading by the second. The filter would then take for ever to learn.
INFORMATIVE, SWAMPED = 1e4, 1e2


@inline
def hessians_times_cov(estimator: Estimator, f: Function, z: Array) -> Array:
    """∇²(row) Σ for each row, among the curved variables."""
    second, products = empty(f.n_hessian), zeros(f.n_rows, f.n_curved, f.n_curved)
    f.hessian(z, second)
    for e in range(f.n_hessian):
        row, a, b = f.hessian_at[e, 0], f.pair_at[f.hessian_at[e, 1], 0], f.pair_at[f.hessian_at[e, 1], 1]
        for c in range(f.n_curved):
            if f.curved[a] < estimator.ne and f.curved[c] < estimator.ne:
                products[row, a, c] += second[e] * estimator.cov[f.curved[b], f.curved[c]]
                if a != b:
                    products[row, b, c] += second[e] * estimator.cov[f.curved[a], f.curved[c]]
    return products


@inline
def half_traces(products: Array) -> Array:
    traces = zeros(len(products))
    for row in range(len(products)):
        for a in range(products.shape[1]):
            traces[row] += 0.5 * products[row, a, a]
    return traces


@inline
def add_sensor_terms(noise: Noise, estimator: Estimator, z: Array) -> None:
    products = hessians_times_cov(estimator, noise.sensor, z)
    shifts, extra, share = half_traces(products), zeros(estimator.ny, estimator.ny), empty(estimator.ny)
    for i in range(estimator.ny):
        for j in range(estimator.ny):
            for a in range(noise.sensor.n_curved):
                extra[i, j] += 0.5 * dot(products[i, a], products[j, :, a])
        seen = quadratic(estimator.cov, estimator.C_now[i])
        too_wide = seen > INFORMATIVE * estimator.V_now[i, i] and extra[i, i] > SWAMPED * seen
        share[i] = math.sqrt(seen / extra[i, i]) if too_wide else 1.0
    for i in range(estimator.ny):
        estimator.y_expected[i] += share[i] * shifts[i]
        for j in range(estimator.ny):
            estimator.V_now[i, j] += share[i] * extra[i, j] * share[j]


@inline
def measure_leeway(noise: Noise, estimator: Estimator, z: Array, products: Array) -> None:
    """The true V is that of the true state, and stays off its mean for as long as the estimate is off."""
    f, estimator.leeway = noise.sensor_noise, 1.0
    slopes = empty(f.n_jacobian)
    f.slope(z, empty(f.n_rows), slopes)
    gradients = dense_jacobian(f, slopes, estimator.ne)
    for i in range(estimator.ny):
        row = i if f.n_rows == estimator.ny else i * (estimator.ny + 1)
        curved = 0.0
        for a in range(f.n_curved):
            curved += 0.5 * dot(products[row, a], products[row, :, a])
        deviation = math.sqrt(abs(quadratic(estimator.cov, gradients[row]) + curved))
        usual = (
            quadratic(estimator.cov, estimator.C_now[i])
            + estimator.V_now[i, i]
            + math.sqrt(abs(curved) / 2.0)
            + estimator.tol.tiny
        )
        estimator.leeway = max(estimator.leeway, 1.0 + 2.0 * deviation / usual)


@kernel
def add_second_order(plan: Plan, noise: Noise, estimator: Estimator) -> None:
    """To `y_expected` and `V_now`. V stays as it is where its mean would be no covariance."""
    z = point(plan, estimator.estimate, plan.u_held, plan.forecast[0])
    if estimator.uncertain_noise:
        products = hessians_times_cov(estimator, noise.sensor_noise, z)
        mean = with_sensor_factors(noise, as_matrix(half_traces(products), plan.ny))
        measure_leeway(noise, estimator, z, products)
        add(mean, 1.0, estimator.V_now)
        trial = loaded(mean)
        for i in range(plan.ny):
            trial[i, i] += plan.tol.rounding * trial[i, i] + plan.tol.tiny
        if factorise(trial):
            copy(estimator.V_now, mean)
    if noise.sensor.n_hessian > 0:
        add_sensor_terms(noise, estimator, z)
