"""Linear plants, as matrices or as systems with dead times, in the form x⁺ = A x + B u and y = C x + D u."""

from typing import Any, NamedTuple

import numpy as np

from . import checks
from .checks import Floats
from .realisation import System
from .reduction import minimal

_WHOLE = 1e-9  # a dead time this near to whole samples has no fraction


class Plant(NamedTuple):
    system: System
    exact: System  # the same, before states were dropped by a rotation
    discrete: bool


def check_sizes(A: Any, B: Any) -> None:
    """Before any is copied or made dense."""
    A, B = (M.shape if hasattr(M, "shape") else (len(M),) if isinstance(M, list) else () for M in (A, B))
    checks.whole_number("the number of states", max((*A, *B[:1], 1)), 1, checks.MAX_LINEAR_STATES)
    checks.whole_number("the number of inputs", max((*B[1:], 1)), 1, checks.MAX_INPUTS)


def matrices(A: Any, B: Any) -> tuple[Floats, Floats]:
    """From dense or sparse ones."""
    check_sizes(A, B)
    A, B = (
        checks.floats(name, M.toarray() if hasattr(M, "toarray") else M) for name, M in (("A", A), ("B", B))
    )
    A = A.reshape(1, 1) if A.size == 1 else A
    if A.ndim != 2 or A.shape[0] != A.shape[1]:
        raise ValueError(f"A must be square, got shape {A.shape}")
    B = B.reshape(len(A), -1) if B.ndim < 2 and B.size and len(A) in (1, B.size) else B
    if B.ndim != 2 or len(B) != len(A):
        raise ValueError(f"B must have shape ({len(A)}, inputs), got shape {B.shape}")
    return A, B


def held(A: Floats, B: Floats, time: float) -> tuple[Floats, Floats]:
    """A and B of dx/dt = A x + B u over this time, with the input held."""
    from scipy.linalg import expm  # slow to import

    with np.errstate(all="ignore"):
        whole = expm(np.pad(np.c_[A, B], ((0, B.shape[1]), (0, 0))) * time)[: len(A)]
    if not np.isfinite(whole).all():
        raise ValueError(f"the plant grows past all numbers in a time of {time:g}: is dt in its unit?")
    return whole[:, : len(A)], whole[:, len(A) :]


def _dead_samples(dead_time: Any, shape: tuple[int, ...], dt: float) -> Floats:
    times = checks.floats("dead_time", dead_time)
    if (
        times.ndim
        and times.shape != shape
        and not (times.shape == (times.size,) and times.size == shape[0] * shape[1] and 1 in shape)
    ):
        raise ValueError(
            f"dead_time must be one time or a matrix (output, input) of shape {shape}, got {times.shape}"
        )
    if (times < 0).any():
        raise ValueError(f"dead_time must be at least 0, got {dead_time}")
    samples = np.broadcast_to(times.reshape(shape) if times.ndim else times, shape) / dt
    return np.where(np.abs(samples - samples.round()) < _WHOLE * (1 + samples), samples.round(), samples)


def sampled(given: Plant, dt: float, dead_time: Any) -> System:
    """The plant's states come first, and then each input's past, the latest first. y sees the input before.

    Outputs that differ in their dead times each get the part of the plant that they see.
    """
    from scipy.linalg import block_diag

    whole, exact, discrete = given
    (ny, nu), dead = whole.D.shape, _dead_samples(dead_time, whole.D.shape, dt)
    checks.whole_number("the number of outputs", ny, 1, checks.MAX_READINGS)
    checks.whole_number("the number of inputs", nu, 1, checks.MAX_INPUTS)
    if discrete and (dead % 1).any():
        raise ValueError(f"a discrete system's dead_time must be whole samples of {dt}, got {dead_time}")
    if discrete and ((whole.D != 0) & (dead == 0)).any():
        raise ValueError(
            "readings are taken before the input acts, so a discrete system needs D = 0 or a dead_time"
        )
    read_late = np.where(whole.D != 0, np.floor(dead) + (not discrete), 0)
    lengths = np.maximum(np.ceil(dead), read_late * (read_late > 1)).max(axis=0)
    if lengths.sum() > checks.MAX_LINEAR_STATES:
        raise ValueError(
            f"the dead times need {lengths.sum():.0f} states, past the limit of {checks.MAX_LINEAR_STATES}. "
            "Use a longer dt, or move what an input's dead times share into the problem's input_delay"
        )
    starts, memory = np.r_[0, lengths.cumsum()].astype(int), int(lengths.sum())

    def past(j: int, samples: float) -> Floats:
        """Picks input j of so many samples ago from (the inputs' past, u)."""
        return np.eye(1, memory + nu, starts[j] + int(samples) - 1 if samples else memory + j)

    blocks: list[Floats] = []
    feeds, sensors = [], []
    for delays in np.unique(dead, axis=0):
        sees = (dead == delays).all(axis=1)
        part = whole if sees.all() else minimal(whole.seen_by(sees), exact.seen_by(sees), discrete)
        states = memory + len(part.A) + sum(map(len, blocks))
        checks.whole_number("the number of states", states, 0, checks.MAX_LINEAR_STATES)
        blocks.append(part.A if discrete else held(part.A, part.B, dt)[0])
        feeds.append(np.zeros((len(part.A), memory + nu)))
        sensors.append(part.C)
        for j, delay in enumerate(delays):
            newer = part.B if discrete else held(part.A, part.B, dt * (1 - delay % 1))[1]
            feeds[-1] += newer[:, j : j + 1] * past(j, np.floor(delay))
            if delay % 1:
                feeds[-1] += (held(part.A, part.B, dt)[1] - newer)[:, j : j + 1] * past(j, np.ceil(delay))
    shifts = [past(j, samples) for j in range(nu) for samples in range(int(lengths[j]))]
    through = np.zeros((ny, memory + nu))
    for i, j in zip(*np.nonzero(whole.D), strict=True):
        through[i] += whole.D[i, j] * past(j, read_late[i, j] * (read_late[i, j] > 1))[0]
    plant, fed = block_diag(np.zeros((0, 0)), *blocks), np.vstack(feeds + shifts)
    if not len(fed):
        raise ValueError("system must have a state or a dead time: it is only a gain")
    A = np.c_[np.pad(plant, ((0, memory), (0, 0))), fed[:, :memory]]
    return System(A, fed[:, memory:], np.c_[np.hstack(sensors), through[:, :memory]], through[:, memory:])
