"""Where a linear plant's "bias" acts, so that learning it leaves no offset.

Added to the readings alone, it cannot be told from an integrator's state, and it leaves a growing mode
unwatched. So it also moves those modes, by a gain L that makes A − L C stable. Then [[A − I, L], [C, I]] is
regular, and at rest some bias explains any readings.
"""

import numpy as np

from .checks import Floats

_DECAYS = 1 - 1e-4  # a slower mode is an integrator for all purposes, and rounding moves a triple one by 1e-5
_FORGETTING = 0.5  # A − L C has the other poles at this share of their reciprocals
_SAMPLES = 60  # after which all is forgotten
_UNSEEN = 1e-11


def state_gain(A: Floats, C: Floats) -> Floats:
    """L, of shape (states, outputs). It is 0 for a stable plant."""
    from scipy.linalg import pinv, schur  # slow to import

    radius = np.abs(np.linalg.eigvals(A)).max()
    if radius < _DECAYS:
        return np.zeros(C.T.shape)
    outputs, states = _sizes(A / radius, C)
    A, C = A * states[:, None] / states, C / outputs[:, None] / states
    T, Z, count = schur(A, sort=lambda real, imaginary: np.hypot(real, imaginary) >= _DECAYS)
    T, Z = T[:count, :count], Z[:, :count]
    # The gain of a least-squares fit of those modes to the past readings, the older ones weighing less.
    back, past = np.sqrt(_FORGETTING) * np.linalg.inv(T), [C @ Z]
    for _ in range(_SAMPLES + count):
        past.append(past[-1] @ back)
    gain = Z @ T @ pinv(np.vstack(past), atol=_UNSEEN, rtol=0)[:, : len(C)]
    gain[np.abs(gain) < _UNSEEN * np.abs(gain).max(initial=0)] = 0
    return np.array(gain / states[:, None] / outputs)


def _sizes(A: Floats, C: Floats) -> tuple[Floats, Floats]:
    """Of each output, and of what each state does to the outputs, so that units do not matter."""
    seen, power = np.abs(C), C
    for _ in A:
        power = power @ A
        seen = np.maximum(seen, np.abs(power))
    outputs = np.where(seen.any(axis=1), seen.max(axis=1), 1)
    return outputs, np.where(seen.any(axis=0), (seen / outputs[:, None]).max(axis=0), 1)
