"""What every part knows: the sizes, and the stages."""

from .language import Array, Part, inline, lanes
from .linalg.matrix import copy, loaded
from .roles import fixed, lasting, scratch
from .tolerances import Tolerances


class Stages(Part):
    """The controlled state is ξ = (previous input, x), and a stage's variables in the QP are w = (ξ, u).

    θ is estimated but not controlled, and has no room there. A traced function takes a point: z = (x, θ, u),
    and then the forecast parameters. The sweeps work in (previous input, z).
    """

    nx: int
    nt: int  # the entries of θ
    nu: int
    nv: int  # previous inputs held as states: nu with rate terms, otherwise 0
    nc: int  # nv + nx
    nw: int  # nc + nu
    ne: int  # nx + nt
    nz: int  # ne + nu
    na: int  # all states, nv + ne
    naw: int  # na + nu
    ny: int
    n_forecast: int
    n_point: int  # nz + n_forecast
    angle_states: tuple[int, ...]
    quaternion_states: tuple[tuple[int, ...], ...]
    tol: Tolerances
    simd: bool  # whether lanes run at once
    large: bool  # whether matrices are tiled, a stage at a time

    T: int = fixed(whole=True)  # stages: the horizon, after those in which an input is already sent
    delay: int = fixed(whole=True)
    mixed_delays: bool  # whether inputs differ in theirs. `delay` is then the shortest
    longest_delay: int = fixed(whole=True)
    delays: Array = fixed("nu", whole=True, when="mixed_delays")

    long_stages: bool  # whether any lasts several samples
    stage_samples: Array = fixed("stage", when="long_stages")  # 1 from stage T on
    samples_before: Array = fixed("stage", when="long_stages")  # those of the stage before
    stage_start: Array = fixed("stage", whole=True, when="long_stages")  # in samples from now

    in_turns: bool  # whether `prepare` may find the dual gradient for some stages only
    skipped_first: int = scratch(whole=True, when="in_turns")  # so many, of the stages 0 … T
    skipped_last: int = scratch(whole=True, when="in_turns")


class Flagged(Stages):
    """A part whose kernels may raise the flags of the step."""

    status: int = lasting(whole=True)


@inline
def delay_of(stages: Stages, i: int) -> int:
    """The first stage at which an input is still to be chosen."""
    return stages.delays[i] if stages.mixed_delays else stages.delay


@inline
def samples_in(stages: Stages, k: int) -> float:
    return stages.stage_samples[k] if stages.long_stages else 1.0


@inline
def start_of(stages: Stages, k: int) -> int:
    """In samples from now."""
    return stages.stage_start[k] if stages.long_stages else k


@inline
def stagewise(stages: Stages, start: int, stop: int) -> range:
    """For independent stages with matrices. Eight large ones at once would not fit the nearest cache."""
    return range(start, stop) if stages.large else lanes(start, stop)


@inline
def turn_start(stages: Stages) -> int:
    return stages.skipped_first if stages.in_turns else 0


@inline
def turn_stop(stages: Stages, most: int) -> int:
    return min(stages.T + 1 - stages.skipped_last, most) if stages.in_turns else most


@inline
def is_whole(stages: Stages) -> bool:
    """Whether it is the turn of all stages."""
    return not stages.in_turns or stages.skipped_first + stages.skipped_last == 0


@inline
def has_turn(stages: Stages, k: int) -> bool:
    return not stages.in_turns or (k >= turn_start(stages) and k < turn_stop(stages, stages.T + 1))


@inline
def shift(stages: Stages, field: Array, last: int) -> None:
    """Move on one sample, and repeat the last stage. A long stage then starts within itself, and so stays."""
    if stages.long_stages:
        for k in range(last):
            if stages.stage_samples[k] == 1.0:
                if field.ndim == 1:
                    field[k] = field[k + 1]
                else:
                    copy(field[k], field[k + 1])
    elif field.ndim == 1:
        value = field[last]
        for k in lanes(0, stages.T):
            field[k] = field[k + 1]
        field[last] = value
    else:
        kept = loaded(field[last])
        for k in lanes(0, stages.T):
            copy(field[k], field[k + 1])
        copy(field[last], kept)
