"""How many substeps a model takes when the user gives none: enough for an error of 0.1% of a sample's change.

The error is measured against a finer integration, which costs several integrations. So it is measured only
when the plant has become stiffer, or moves further in a sample, than at any measurement before.
"""

import math

from ..language import Array, inline, kernel, lanes, rare, rolled
from ..matrix import add, clip, copy, entry_sum, fill, is_finite, loaded
from ..workspace import Workspace
from .integrator import integrate_stages

TOLERANCE = 7.5e-4  # the finer result has an error too, and the margins below add a little
STIFFNESS_MARGIN = 1.1
MOTION_MARGINS = 1.05, 4.0  # the least and the most
RESOLVED = 0.3  # |rate · step| below which either scheme meets the tolerance on any mode
STABLE = 1.5  # and below which RK4 is stable, with room to spare
NEWTON_NOISE = 1e5, 20.0  # what the implicit scheme's iteration leaves, in roundings
SEARCH_ROUNDS = 32
SAMPLES_BEFORE_FEWER = 100


@inline
def substep_count(ws: Workspace) -> int:
    return ws.fewest_substeps + ws.extra_substeps


@inline
def step_length(ws: Workspace, count: int) -> float:
    return entry_sum(ws.rk_b) / count


@inline
def integrate_in(ws: Workspace, first: int, count: int) -> None:
    ws.substeps_taken, ws.step_scale = count, 1.0 / count
    integrate_stages(ws, first)


@kernel
def integrate_unchecked(ws: Workspace, first: int) -> None:
    """With the substeps that were chosen last.

    The later passes have room for the points of `ws.substeps` only. If more are needed, those passes get an
    integration of their own, over as much of the sample as it is stable for.
    """
    if not ws.chooses_substeps:
        integrate_stages(ws, first)
    elif substep_count(ws) == ws.substeps:
        integrate_in(ws, first, ws.substeps)
    else:
        fastest = math.sqrt(ws.rates_checked[1]) * step_length(ws, ws.substeps)
        kept_scale = (1.0 if ws.implicit or fastest < STABLE else STABLE / fastest) / ws.substeps
        if ws.keeps_points and first == 0:
            ws.substeps_taken, ws.step_scale = ws.substeps, kept_scale
            integrate_stages(ws, 0)
        integrate_in(ws, first, substep_count(ws))
        ws.step_scale = kept_scale


@inline
def finer_count(ws: Workspace) -> int:
    """On a stiff plant the implicit scheme's error falls slowly at first."""
    return (4 if ws.implicit else 2) * substep_count(ws)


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
def extreme_stage(ws: Workspace, first: int, sign: float) -> int:
    """The stiffest, or with a negative sign the least stiff."""
    found, best = first, -math.inf
    for k in range(first, ws.T + 1):
        if sign * ws.rate_squared[k] > best and is_finite(ws.rate_squared[k]):
            found, best = k, sign * ws.rate_squared[k]
    return found


@inline
def note_error(ws: Workspace, error: float, blamed: bool) -> None:
    """One that is not finite counts only where the integrator may be to blame."""
    ws.step_error = max(ws.step_error, error / TOLERANCE if is_finite(error) else math.inf if blamed else 0.0)


@rare
def measure_modes(ws: Workspace, first: int) -> None:
    """The error in the eigenvalues of the linearised plant, which the plan need not excite."""
    ws.frozen, ws.step_error = 1, 0.0
    for slowest in rolled(2 if ws.implicit else 1):
        k = extreme_stage(ws, first, -1.0 if slowest else 1.0)
        integrate_in(ws, first, finer_count(ws))
        error = loaded(ws.J[k, :, : ws.nx])
        integrate_in(ws, first, substep_count(ws))
        change = loaded(ws.J[k, :, : ws.nx])
        add(error, -1.0, change)
        for i in range(ws.nx):
            change[i, i] -= 1.0
        rounding = ws.rounding * ws.nx * substep_count(ws)
        fastest = math.sqrt(ws.rate_squared[k]) * step_length(ws, substep_count(ws))
        share = (spectral_size(error) - rounding) / (spectral_size(change) + ws.tiny)
        note_error(ws, share, fastest > 1.0 and is_finite(fastest))
    ws.frozen = 0


@inline
def largest_change(ws: Workspace, i: int) -> float:
    """Of a state in one sample: along the plan, or by its noise.

    Where its own rate passes through 0, the change that the others' changes cause in the next sample counts.
    """
    change = math.sqrt(ws.W_estimated[i, i]) + ws.tiny
    for k in range(ws.T + 1):
        caused = 0.0
        for j in rolled(ws.nx):
            caused += 0.0 if j == i else ws.J[k, i, j] * (ws.f[k, j] - ws.z[k, j])
        for moved in (abs(ws.f[k, i] - ws.z[k, i]), abs(caused)):
            change = max(change, moved) if is_finite(moved) else change
    return change


@rare
def measure_paths(ws: Workspace) -> None:
    """The error in the next states themselves."""
    count = substep_count(ws)
    ws.step_error = 0.0
    integrate_in(ws, 0, finer_count(ws))
    for k in range(ws.T + 1):
        copy(ws.finer_f[k], ws.f[k])
    integrate_in(ws, 0, count)
    rounding = ws.rounding * count * (NEWTON_NOISE[ws.single] if ws.implicit else 1.0)
    for i in rolled(ws.nx):
        change = largest_change(ws, i)
        for k in range(ws.T + 1):
            size = abs(ws.z[k, i])
            for a in rolled(ws.nz):
                term = abs(ws.J[k, i, a] * ws.z[k, a])
                size += term if is_finite(term) else 0.0
            note_error(ws, (abs(ws.f[k, i] - ws.finer_f[k, i]) - rounding * size) / change, is_finite(size))


@inline
def refine(ws: Workspace) -> bool:
    """Take as many more substeps as the error asks for, up to twice as many. Whether it did."""
    count = substep_count(ws)
    wanted = int(count * math.sqrt(math.sqrt(min(ws.step_error, 16.0))))
    more = ws.step_error > 1.0 and count < ws.most_substeps
    if more:
        ws.extra_substeps = min(max(wanted, count + 1), ws.most_substeps) - ws.fewest_substeps
        ws.substeps_age = 0
    return more


@rare
def choose_substeps(ws: Workspace, first: int) -> None:
    """Raise their number until the error is small, and note how far that may be trusted."""
    for _ in rolled(SEARCH_ROUNDS):
        measure_modes(ws, first)
        if not refine(ws):
            break
    ws.unresolved = 1 if ws.step_error > 1.0 else 0
    least, most = (
        ws.rate_squared[extreme_stage(ws, first, -1.0)],
        ws.rate_squared[extreme_stage(ws, first, 1.0)],
    )
    if ws.watches_motion and first == 0 and not ws.unresolved:
        before = math.inf
        for _ in rolled(SEARCH_ROUNDS):
            measure_paths(ws)
            # Where an equation jumps or leaves its domain, the error falls at most as fast as the step.
            count = substep_count(ws)
            slow, before = ws.step_error * count * count >= before, ws.step_error * count * count
            if (slow and count >= ws.substeps_for_jumps) or not refine(ws):
                break
        margin = clip(
            1.0 / math.sqrt(math.sqrt(ws.step_error + ws.tiny)), MOTION_MARGINS[0], MOTION_MARGINS[1]
        )
        for i in rolled(ws.nx):
            ws.motion_checked[i] = max(ws.motion_checked[i], margin * largest_change(ws, i))
    rate = RESOLVED / step_length(ws, substep_count(ws))
    trusted = STIFFNESS_MARGIN * most if is_finite(most) and not ws.unresolved else 0.0
    ws.rates_checked[1] = max(ws.rates_checked[1], max(trusted, rate * rate))
    if ws.implicit and first == 0:  # whose error is largest between slow modes and instant ones
        ws.rates_checked[0] = 0.25 * least if least > rate * rate and is_finite(least) else 0.0
    if ws.steady:
        ws.factorised = 0


@inline
def is_beyond_checked(ws: Workspace, first: int) -> bool:
    for k in lanes(first, ws.T + 1):
        beyond = 1.0 if ws.rate_squared[k] >= ws.rates_checked[1] and is_finite(ws.rate_squared[k]) else 0.0
        if ws.implicit:
            beyond += 1.0 if ws.rate_squared[k] < ws.rates_checked[0] and first == 0 else 0.0
        if ws.watches_motion:
            for i in range(ws.nx):
                moved = abs(ws.f[k, i] - ws.z[k, i])
                beyond += 1.0 if moved > ws.motion_checked[i] and is_finite(moved) and first == 0 else 0.0
        ws.beyond_checked[k] = beyond
    total = 0.0
    for stage in range(first, ws.T + 1):
        total += ws.beyond_checked[stage]
    return total > 0.0


@kernel
def integrate(ws: Workspace, first: int) -> None:
    """f and J from z, for the stages `first` … T: the whole plan, or the spare stage alone."""
    if ws.chooses_substeps:
        integrate_unchecked(ws, first)
        ws.unresolved = 0
        if is_beyond_checked(ws, first):
            choose_substeps(ws, first)
            integrate_unchecked(ws, first)
    else:
        integrate_stages(ws, first)


@inline
def forget_substeps(ws: Workspace) -> None:
    """The next integration chooses them from the fewest up."""
    ws.extra_substeps, ws.substeps_age = 0, 0
    fill(ws.rates_checked, 0.0)
    fill(ws.motion_checked, 0.0)


@inline
def age_substeps(ws: Workspace) -> None:
    """Once a sample. What one excursion needed is not kept for ever."""
    ws.substeps_age = (ws.substeps_age + 1) % SAMPLES_BEFORE_FEWER
    if ws.substeps_age == 0 and ws.extra_substeps > 0:
        forget_substeps(ws)
    if (
        ws.kinked and ws.substeps_age % max(ws.T, 1) == 0
    ):  # so each crossing is measured while it is in the plan
        fill(ws.motion_checked, 0.0)


@rare
def integrate_afresh(ws: Workspace) -> None:
    """With a result that depends on the points alone, and not on what was integrated before."""
    if ws.chooses_substeps:
        forget_substeps(ws)
    integrate(ws, 0)
