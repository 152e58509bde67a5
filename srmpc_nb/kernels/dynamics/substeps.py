"""How many substeps a model takes when the user gives none: enough for an error of 0.1% of a sample's change.

The error is measured against a finer integration, which costs several integrations. So it is measured only
when the plant has become stiffer, or moves further in a sample, than at any measurement before.
"""

import math

from ..estimator.fields import Noise
from ..language import Array, discard, inline, kernel, lanes, rare, rolled
from ..linalg.matrix import add, clip, copy, entry_sum, fill, is_finite, loaded
from .fields import Integrator
from .integrator import forget_slopes, integrate_stages, keeps_all_points
from .jacobians import jacobian
from .parameters import Parameters
from .scheme import move_stage, move_stages
from .states import move_state, normalise

TOLERANCE = 7.5e-4  # the finer result has an error too, and the margins below add a little
STIFFNESS_MARGIN = 1.1
MOTION_MARGINS = 1.05, 4.0  # the least and the most
RESOLVED = 0.3  # |rate · step| below which either scheme meets the tolerance on any mode
STABLE = 1.5  # and below which RK4 is stable, with room to spare
SEARCH_ROUNDS = 32
SAMPLES_BEFORE_FEWER = 100


@inline
def substep_count(integrator: Integrator) -> int:
    return integrator.fewest_substeps + integrator.extra_substeps


@inline
def step_length(integrator: Integrator, count: int) -> float:
    return entry_sum(integrator.rk_b) / count


@inline
def integrate_in(parameters: Parameters, integrator: Integrator, first: int, count: int) -> None:
    integrator.substeps_taken, integrator.step_scale = count, 1.0 / count
    integrate_stages(parameters, integrator, first)


@kernel
def integrate_unchecked(parameters: Parameters, integrator: Integrator, first: int) -> None:
    """With the substeps that were chosen last.

    If the later passes have no room for so many, they get an integration of their own, over as much of the
    sample as it is stable for.
    """
    count, most = last_substeps(integrator), integrator.most_kept
    if integrator.chooses_substeps and first == 0:
        integrator.substeps_kept = min(count, most)
    if not integrator.chooses_substeps:
        integrate_stages(parameters, integrator, first)
    elif count <= most:
        integrate_in(parameters, integrator, first, count)
    else:
        fastest = math.sqrt(integrator.rates_checked[1]) * step_length(integrator, most)
        kept_scale = (1.0 if integrator.implicit or fastest < STABLE else STABLE / fastest) / most
        if keeps_all_points(integrator) and first == 0:
            integrator.substeps_taken, integrator.step_scale = most, kept_scale
            integrate_stages(parameters, integrator, 0)
        integrate_in(parameters, integrator, first, count)
        integrator.step_scale = kept_scale


@inline
def finer_count(integrator: Integrator) -> int:
    """On a stiff plant the implicit scheme's error falls slowly at first."""
    return (4 if integrator.implicit else 2) * substep_count(integrator)


@inline
def spectral_size(A: Array) -> float:
    """About its largest eigenvalue, as in `fastest_rate_squared`. Not finite if an entry is not."""
    largest, total = 0.0, 0.0
    for i in rolled(len(A)):
        row = 0.0
        for j in rolled(len(A)):
            row += abs(A[i, j] * A[j, i])
        largest, total = max(largest, row), total + row
    return math.sqrt(largest) if is_finite(total) else math.nan


@inline
def extreme_stage(integrator: Integrator, first: int, sign: float) -> int:
    """The stiffest, or with a negative sign the least stiff."""
    found, best = first, -math.inf
    for k in range(first, integrator.T + 1):
        if sign * integrator.rate_squared[k] > best and is_finite(integrator.rate_squared[k]):
            found, best = k, sign * integrator.rate_squared[k]
    return found


@inline
def note_error(integrator: Integrator, error: float, blamed: bool) -> None:
    """One that is not finite counts only where the integrator may be to blame."""
    integrator.step_error = max(
        integrator.step_error, error / TOLERANCE if is_finite(error) else math.inf if blamed else 0.0
    )


@rare
def measure_modes(parameters: Parameters, integrator: Integrator, first: int) -> None:
    """The error in the eigenvalues of the linearised plant, which the plan need not excite.

    The spare stage stands in for the one that is measured.
    """
    spare, z = integrator.T, loaded(integrator.z[integrator.T])
    stiffest, least_stiff = extreme_stage(integrator, first, 1.0), extreme_stage(integrator, first, -1.0)
    integrator.frozen, integrator.step_error, own_rate = 1, 0.0, integrator.rate_squared[spare]
    for slowest in rolled(2 if integrator.implicit else 1):
        copy(integrator.z[spare], z)
        copy(integrator.z[spare], loaded(integrator.z[least_stiff if slowest else stiffest]))
        integrate_in(parameters, integrator, spare, finer_count(integrator))
        error = loaded(jacobian(integrator, spare)[:, : integrator.nx])
        integrate_in(parameters, integrator, spare, substep_count(integrator))
        change = loaded(jacobian(integrator, spare)[:, : integrator.nx])
        add(error, -1.0, change)
        for i in range(integrator.nx):
            change[i, i] -= 1.0
        rounding = integrator.tol.rounding * integrator.nx * substep_count(integrator)
        fastest = math.sqrt(integrator.rate_squared[spare]) * step_length(
            integrator, substep_count(integrator)
        )
        share = (spectral_size(error) - rounding) / (spectral_size(change) + integrator.tol.tiny)
        note_error(integrator, share, fastest > 1.0 and is_finite(fastest))
    copy(integrator.z[spare], z)
    integrator.frozen, integrator.rate_squared[spare] = 0, own_rate


@inline
def largest_change(integrator: Integrator, noise: Noise, i: int) -> float:
    """Of a state in one sample: along the plan, or by its noise.

    Where its own rate passes through 0, the change that the others' changes cause in the next sample counts.
    """
    change = math.sqrt(noise.W_estimated[i, i]) + integrator.tol.tiny
    for k in range(integrator.T + 1):
        caused = 0.0
        for j in rolled(integrator.nx):
            caused += (
                0.0 if j == i else jacobian(integrator, k)[i, j] * (integrator.f[k, j] - integrator.z[k, j])
            )
        for moved in (abs(integrator.f[k, i] - integrator.z[k, i]), abs(caused)):
            change = max(change, moved) if is_finite(moved) else change
    return change


@rare
def measure_paths(parameters: Parameters, integrator: Integrator, noise: Noise) -> None:
    """The error in the next states themselves."""
    count = substep_count(integrator)
    integrator.step_error = 0.0
    integrator.step_scale = 1.0 / finer_count(integrator)
    move_stages(parameters, integrator, 0, finer_count(integrator))
    for k in range(integrator.T + 1):
        normalise(integrator, integrator.f[k])
        copy(integrator.finer_f[k], integrator.f[k])
    integrate_in(parameters, integrator, 0, count)
    rounding = integrator.tol.rounding * count * (integrator.tol.newton_noise if integrator.implicit else 1.0)
    for i in rolled(integrator.nx):
        change = largest_change(integrator, noise, i)
        for k in range(integrator.T + 1):
            size = abs(integrator.z[k, i])
            for a in rolled(integrator.nz):
                term = abs(jacobian(integrator, k)[i, a] * integrator.z[k, a])
                size += term if is_finite(term) else 0.0
            note_error(
                integrator,
                (abs(integrator.f[k, i] - integrator.finer_f[k, i]) - rounding * size) / change,
                is_finite(size),
            )


@inline
def refine(integrator: Integrator) -> bool:
    """Take as many more substeps as the error asks for, up to twice as many. Whether it did."""
    count = substep_count(integrator)
    wanted = int(count * math.sqrt(math.sqrt(min(integrator.step_error, 16.0))))
    more = integrator.step_error > 1.0 and count < integrator.most_substeps
    if more:
        integrator.extra_substeps = (
            min(max(wanted, count + 1), integrator.most_substeps) - integrator.fewest_substeps
        )
        integrator.substeps_age = 0
    return more


@inline
def has_other_rates(integrator: Integrator, first: int) -> bool:
    """Than those that were checked."""
    beyond = 0.0
    for k in lanes(first, integrator.T + 1):
        rate = integrator.rate_squared[k]
        beyond += 1.0 if rate >= integrator.rates_checked[1] and is_finite(rate) else 0.0
        if integrator.implicit:
            beyond += 1.0 if rate < integrator.rates_checked[0] and first == 0 else 0.0
    return beyond > 0.0


@inline
def moves_further(integrator: Integrator) -> bool:
    beyond = 0.0
    for k in lanes(0, integrator.T + 1):
        for i in range(integrator.nx):
            moved = abs(integrator.f[k, i] - integrator.z[k, i])
            beyond += 1.0 if moved > integrator.motion_checked[i] and is_finite(moved) else 0.0
    return beyond > 0.0


@rare
def choose_substeps(parameters: Parameters, integrator: Integrator, noise: Noise, first: int) -> None:
    """Raise their number until the error is small, and note how far that may be trusted."""
    discard(integrator.finer_f)
    modes_differ, integrator.step_error = has_other_rates(integrator, first), 0.0
    for _ in rolled(SEARCH_ROUNDS if modes_differ else 0):
        measure_modes(parameters, integrator, first)
        if not refine(integrator):
            break
    integrator.unresolved = 1 if integrator.step_error > 1.0 else 0
    least, most = (
        integrator.rate_squared[extreme_stage(integrator, first, -1.0)],
        integrator.rate_squared[extreme_stage(integrator, first, 1.0)],
    )
    if integrator.watches_motion and first == 0 and not integrator.unresolved:
        before = math.inf
        for _ in rolled(SEARCH_ROUNDS):
            measure_paths(parameters, integrator, noise)
            # Where an equation jumps or leaves its domain, the error falls at most as fast as the step.
            count = substep_count(integrator)
            slow, before = (
                integrator.step_error * count * count >= before,
                integrator.step_error * count * count,
            )
            if (slow and count >= integrator.substeps_for_jumps) or not refine(integrator):
                break
        margin = clip(
            1.0 / math.sqrt(math.sqrt(integrator.step_error + integrator.tol.tiny)),
            MOTION_MARGINS[0],
            MOTION_MARGINS[1],
        )
        for i in rolled(integrator.nx):
            integrator.motion_checked[i] = max(
                integrator.motion_checked[i], margin * largest_change(integrator, noise, i)
            )
    rate = RESOLVED / step_length(integrator, substep_count(integrator))
    trusted = (
        STIFFNESS_MARGIN * most if modes_differ and is_finite(most) and not integrator.unresolved else 0.0
    )
    integrator.rates_checked[1] = max(integrator.rates_checked[1], max(trusted, rate * rate))
    # The implicit scheme's error is largest between slow modes and instant ones.
    if integrator.implicit and first == 0 and modes_differ:
        integrator.rates_checked[0] = 0.25 * least if least > rate * rate and is_finite(least) else 0.0


@kernel
def integrate(parameters: Parameters, integrator: Integrator, noise: Noise, first: int) -> bool:
    """f and J from z, for the stages `first` … T: the whole plan, or the spare stage alone.

    Returns whether it chose its substeps again.
    """
    if integrator.chooses_substeps:
        integrate_unchecked(parameters, integrator, first)
        integrator.unresolved = 0
        moved = integrator.watches_motion and first == 0 and moves_further(integrator)
        if moved or has_other_rates(integrator, first):
            choose_substeps(parameters, integrator, noise, first)
            integrate_unchecked(parameters, integrator, first)
            return True
    else:
        integrate_stages(parameters, integrator, first)
    return False


@inline
def last_substeps(integrator: Integrator) -> int:
    """Those that were chosen last, which it brings into force."""
    if not integrator.chooses_substeps:
        return integrator.substeps
    integrator.step_scale = 1.0 / substep_count(integrator)
    return substep_count(integrator)


@kernel
def move_point(parameters: Parameters, integrator: Integrator) -> None:
    """f alone, from z at the spare stage."""
    if integrator.simd:  # whose lanes would spoil the stages beside it
        move_stage(parameters, integrator, integrator.T, last_substeps(integrator))
    else:
        move_points(parameters, integrator, integrator.T)


@inline
def move_points(parameters: Parameters, integrator: Integrator, first: int) -> None:
    """The same for the stages `first` … T."""
    move_stages(parameters, integrator, first, last_substeps(integrator))


@inline
def following_state(integrator: Integrator, k: int) -> Array:
    """f + d."""
    x = loaded(integrator.f[k])
    if integrator.adapts:
        move_state(x, 1.0, integrator.planned_disturbance)
    normalise(integrator, x)
    return x


@inline
def next_state(parameters: Parameters, integrator: Integrator, z: Array) -> Array:
    copy(integrator.z[integrator.T], z)
    move_point(parameters, integrator)
    return following_state(integrator, integrator.T)


@inline
def forget_substeps(integrator: Integrator) -> None:
    """The next integration chooses them from the fewest up."""
    integrator.extra_substeps, integrator.substeps_age = 0, 0
    forget_slopes(integrator)
    fill(integrator.rates_checked, 0.0)
    fill(integrator.motion_checked, 0.0)


@inline
def age_substeps(integrator: Integrator) -> None:
    """Once a sample. What one excursion needed is not kept for ever."""
    integrator.substeps_age = (integrator.substeps_age + 1) % SAMPLES_BEFORE_FEWER
    if integrator.substeps_age == 0 and integrator.extra_substeps > 0:
        forget_substeps(integrator)
    if (
        integrator.kinked and integrator.substeps_age % max(integrator.T, 1) == 0
    ):  # so each crossing is measured while it is in the plan
        fill(integrator.motion_checked, 0.0)


@rare
def integrate_afresh(parameters: Parameters, integrator: Integrator, noise: Noise) -> None:
    """With a result that depends on the points alone, and not on what was integrated before."""
    if integrator.chooses_substeps:
        forget_substeps(integrator)
    integrate(parameters, integrator, noise, 0)
