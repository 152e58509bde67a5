"""The window of past samples, and the moving-horizon filter, which linearises all of it again in each sample.

One Gauss-Newton pass is a Kalman filter along the last smoothed path, and a smoother back:

    r_k = Cᵀ S⁻¹ ν + (A (I − G C))ᵀ r_{k+1}          x_k = x_k⁻ + Σ_k r_k

A bound acts through its multiplier λ_k, which moves x_k⁻ by Σ_k λ_k and leaves every covariance as it is. On
a second way back, each is set to what its bound needs, given all the others (Hildreth's method). A state gets
a new one only where it is furthest out, since neighbours would hand a misplaced one on very slowly.
"""

import math

from ..dynamics.parameters import decay_theta, estimated_transition
from ..dynamics.substeps import integrate_unchecked
from ..language import Array, discard, empty, inline, kernel, rare, rolled, zeros
from ..linalg.matrix import (
    add,
    add_lower,
    add_product,
    copy,
    copy_symmetric,
    difference,
    dot,
    entry_sum,
    fill,
    is_finite,
    loaded,
    lower_sandwich,
    product,
    solve_factored,
    solved,
)
from ..plan import point
from .fields import Filter, Past
from .gate import residual
from .ranges import clipped_entry
from .sensor import drop_reading, kalman_gain, linearise_sensor, next_cov


@inline
def slot_of(past: Past, age: int) -> int:
    return past.newest - age if age <= past.newest else past.newest - age + past.n_slots


@inline
def forget_window(past: Past) -> None:
    """After an estimate that its readings would not give again."""
    if past.has_window:
        past.filled = 0


@rare
def remember(past: Past, slot: int) -> None:
    for pair in past.memories:
        copy(pair[1][slot], pair[0])


@rare
def recall(past: Past, slot: int) -> None:
    for pair in past.memories:
        copy(pair[0], pair[1][slot])


@inline
def note_update(f: Filter, slot: int) -> None:
    if f.past.moving_horizon:
        copy(f.past.past_used[slot], f.estimator.used)
        copy(f.past.past_V[slot], f.estimator.V_now)


@inline
def open_slot(f: Filter) -> None:
    """For a new sample, while the estimate is still the last one's."""
    past = f.past
    if past.moving_horizon:
        copy(past.path[past.newest], f.estimator.estimate)
    past.newest, past.filled = (past.newest + 1) % past.n_slots, min(past.filled + 1, past.n_slots)
    copy(past.past_u[past.newest], f.plan.u_held)
    copy(past.past_forecast[past.newest], f.plan.forecast[0])
    fill(past.past_y[past.newest], math.nan)
    if past.moving_horizon:
        fill(past.past_used[past.newest], 0.0)
        if past.bounded_path:
            fill(past.path_multiplier[past.newest], 0.0)
        if f.integrator.logged:
            past.past_stretch[past.newest] = f.integrator.stretch


@kernel
def linearise_path(f: Filter) -> None:
    """Its samples are independent, so they take the plan's place in the integrator, a horizon at a time."""
    discard(f.integrator.points)
    past, integrator, stages = f.past, f.integrator, f.T + 1
    for batch in range((past.filled - 1 + f.T) // stages):
        oldest = past.filled - 1 - batch * stages
        for k in range(stages):
            age = max(oldest - k, 1)
            slot, following = slot_of(past, age), slot_of(past, age - 1)
            copy(integrator.z[k], point(f, past.path[slot], past.past_u[following], past.past_forecast[slot]))
            if integrator.logged:
                integrator.stretch = past.past_stretch[following]
        integrate_unchecked(f.parameters, integrator, 0)
        for k in range(min(stages, oldest)):
            slot = slot_of(past, oldest - k)
            copy(past.path_A[slot], estimated_transition(integrator, f.parameters, k))
            copy(past.path_f[slot, : f.nx], integrator.f[k])
            copy(past.path_f[slot, f.nx :], past.path[slot, f.nx :])
            decay_theta(f.parameters, past.path_f[slot, f.nx :])


@inline
def linearised_readings(f: Filter, slot: int, error: Array, C: Array, V: Array) -> Array:
    """The innovations of a prior that is off the path by `error`, with C and V for those in use."""
    past, noise, expected, innovation = f.past, f.noise, empty(f.ny), zeros(f.ny)
    if noise.nonlinear_sensor:
        z = point(f, past.path[slot], past.past_u[slot], past.past_forecast[slot])
        copy(C, linearise_sensor(noise, z, expected))
    else:
        copy(C, noise.sensor_matrix)
        copy(expected, product(C, past.path[slot]))
    copy(V, past.past_V[slot])
    for i in range(f.ny):
        if past.past_used[slot, i] > 0.0:
            innovation[i] = residual(noise, i, past.past_y[slot, i], expected[i]) - dot(C[i], error)
        else:
            drop_reading(i, C, V)
            V[i, i] = 1.0
    return innovation


@inline
def filter_sample(f: Filter, age: int, mean: Array, Sigma: Array) -> None:
    """From its prior to the next one's."""
    past, C, V = f.past, empty(f.ny, f.ne), empty(f.ny, f.ny)
    slot, following = slot_of(past, age), slot_of(past, age - 1)
    copy(past.past_estimate[slot], mean)
    copy(past.past_cov[slot], Sigma)
    if past.bounded_path:
        add_product(mean, 1.0, Sigma, past.path_multiplier[slot])
    error, F = difference(mean, past.path[slot]), past.path_F[slot]
    copy(F, past.path_A[slot])
    innovation = linearised_readings(f, slot, error, C, V)
    S = loaded(V)
    G = kalman_gain(f.noise, product(C, Sigma), C, S)
    add_product(error, 1.0, G, innovation)
    copy(mean, past.path_f[slot])
    add_product(mean, 1.0, F, error)
    if f.adaptation.adapts:
        stretch = past.past_stretch[following] if f.integrator.logged else 1.0
        add(mean[: f.nx], stretch, past.past_disturbance[following])
    next_cov(Sigma, F, product(F, G), C, V, past.past_W[following])
    solve_factored(S, innovation)
    if past.bounded_path:
        copy(past.path_information[slot], product(C.T, solved(S, C)))
    copy(past.path_pull[slot], product(C.T, innovation))


@inline
def hold_in_range(f: Filter, age: int, furthest: Array, smoothed: Array, r: Array, N: Array) -> None:
    """Δλ moves the path by the smoothed covariance, Σ − Σ N Σ, and r by I − N Σ."""
    slot = slot_of(f.past, age)
    Sigma, multiplier = f.past.past_cov[slot], f.past.path_multiplier[slot]
    earlier = lower_sandwich(f.past.path_F[slot].T, N)
    add_lower(earlier, 1.0, f.past.path_information[slot])
    copy_symmetric(N, earlier)
    for j in rolled(f.ne):
        if multiplier[j] != 0.0 or furthest[j] == age:
            taken = product(N, Sigma[j])
            column = difference(Sigma[j], product(Sigma, taken))
            variance, free = max(column[j], f.tol.resolution * Sigma[j, j]), loaded(smoothed)
            free[j] -= variance * multiplier[j]
            change = (
                (clipped_entry(f, free, j) - free[j]) / variance - multiplier[j]
                if variance > f.tol.tiny
                else 0.0
            )
            multiplier[j] += change
            r[j] += change
            add(smoothed, change, column)
            add(r, -change, taken)


@inline
def smooth_window(f: Filter, holds: bool, furthest: Array) -> bool:
    """If it `holds`, it sets the multipliers, and else finds where each state is `furthest` out.

    Returns whether a bound acts.
    """
    past, r, N, beyond, pulls = f.past, zeros(f.ne), zeros(f.ne, f.ne), zeros(f.ne), 0.0
    for age in range(1, past.filled):
        slot = slot_of(past, age)
        smoothed = loaded(past.past_estimate[slot])
        copy(r, product(past.path_F[slot].T, r))
        add(r, 1.0, past.path_pull[slot])
        if past.bounded_path:
            add(r, 1.0, past.path_multiplier[slot])
        add_product(smoothed, 1.0, past.past_cov[slot], r)
        if past.bounded_path and holds:
            hold_in_range(f, age, furthest, smoothed, r, N)
        for j in range(f.ne if past.bounded_path else 0):
            inside = clipped_entry(f, smoothed, j)
            if abs(inside - smoothed[j]) > beyond[j] and not holds:
                beyond[j], furthest[j] = abs(inside - smoothed[j]), float(age)
            smoothed[j], pulls = inside, pulls + abs(past.path_multiplier[slot, j])
        copy(past.next_path[slot], smoothed)
    return pulls + entry_sum(beyond) > 0.0


@kernel
def refine_window(f: Filter) -> None:
    """One pass, whose prior for this sample replaces the filter's own prediction if it is finite.

    Where a bound acts, a second sets the multipliers, and a third lets all of the path follow them.
    """
    past, oldest = f.past, slot_of(f.past, f.past.filled - 1)
    mean, Sigma, furthest = empty(f.ne), empty(f.ne, f.ne), zeros(f.ne)
    if f.adaptation.adapts:
        copy(past.past_disturbance[past.newest], f.adaptation.disturbance)
    for number in rolled(3 if past.bounded_path else 1):
        if number != 1:
            copy(mean, past.past_estimate[oldest])
            copy(Sigma, past.past_cov[oldest])
            for age in reversed(range(1, past.filled)):
                filter_sample(f, age, mean, Sigma)
        if not smooth_window(f, number == 1, furthest) and number == 0:
            break
    if is_finite(dot(mean, mean) + entry_sum(Sigma) + entry_sum(past.next_path[oldest])):
        copy(f.estimator.estimate, mean)
        copy(f.estimator.cov, Sigma)
        for age in range(1, past.filled):
            copy(past.path[slot_of(past, age)], past.next_path[slot_of(past, age)])
    else:
        past.filled = 1
