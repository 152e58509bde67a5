"""Turn users' arguments into arrays of the right shape, or say what is wrong with them."""

import functools
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels import validity
from ..kernels.tolerances import tolerances

Floats = NDArray[np.float64]

# Compile time grows quickly beyond these.
MAX_STATES, MAX_INPUTS, MAX_READINGS = 64, 32, 64
MAX_LINEAR_STATES = 256
MAX_OUTPUTS, MAX_CONSTRAINT_ROWS = 64, 1000
MAX_BYTES = 2**31 - 1  # the largest NumPy record


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} is past the limit of {most}: got {value}")
    return int(value)


def truth_value(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def real_number(name: str, value: Any, *, positive: bool = False, infinite: bool = False) -> float:
    """A number that is not negative."""
    array = floats(name, value, infinite=infinite)
    if array.ndim:
        raise ValueError(f"{name} must be one number, got shape {array.shape}")
    if array < 0 or (positive and array == 0):
        raise ValueError(f"{name} must be {'positive' if positive else 'at least 0'}, got {value}")
    return float(array)


def _without_marks(value: Any) -> Any:
    """With NaN for each entry that is masked, or is pandas' NA."""
    if type(value).__name__ in ("NAType", "MaskedConstant"):
        return np.nan
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, _without_marks(value.data))
    if isinstance(value, list | tuple):
        return [item if isinstance(item, float | int) else _without_marks(item) for item in value]
    array = np.asarray(value)
    if array.dtype.kind == "O" and array.ndim:
        return _without_marks(array.tolist())
    return array if array.dtype.kind != "O" or array.item() is value else _without_marks(array.item())


def floats(name: str, value: Any, *, infinite: bool = False, nan: bool = False) -> Floats:
    """A copy as doubles."""
    try:
        given = np.asarray(value if isinstance(value, float) else _without_marks(value))
        if given.dtype.kind not in "biufO" or (given.dtype.kind == "O" and None in given.ravel().tolist()):
            raise TypeError
        array = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a real number or a regular array of them, got {value!r}") from None
    if not nan and np.isnan(array).any():
        raise ValueError(f"{name} must not contain NaN, got {value!r}")
    if not infinite and np.isinf(array).any():
        raise ValueError(f"{name} must be finite, got {value!r}")
    return array


def vector(name: str, value: Any, size: int, *, spread: bool = False, **allowed: bool) -> Floats:
    """`size` numbers, from a row or a column. With `spread`, one number stands for all."""
    array = floats(name, value, **allowed)
    if spread and array.ndim == 0:
        return np.full(size, array)
    if array.shape not in ((size,), (size, 1), (1, size)) and not (array.ndim == 0 and size == 1):
        raise ValueError(f"{name} must have shape ({size},), got shape {array.shape}")
    return array.reshape(size)


def rows(name: str, value: Any, count: int, size: int) -> Floats:
    """An array of shape (count, size)."""
    array = floats(name, value)
    if array.shape != (count, size) and not (size == 1 and array.shape == (count,)):
        raise ValueError(f"{name} must have shape ({count}, {size}), got shape {array.shape}")
    return array.reshape(count, size)


def square(name: str, array: Floats, size: int) -> Floats:
    """A full matrix from a scalar, a diagonal or a full one."""
    if array.shape in ((), (size,), (size, 1)):
        return np.diag(np.broadcast_to(array.ravel(), size))
    if array.shape != (size, size):
        raise ValueError(
            f"{name} must be a scalar, a diagonal of shape ({size},) or a matrix of shape ({size}, {size}), "
            f"got shape {array.shape}"
        )
    return array


@functools.lru_cache(maxsize=256)  # a setter checks every matrix again
def _verdict(content: bytes, size: int) -> int:
    """In a large matrix, rows that are coupled to no other are judged alone: the work is cubic."""
    matrix = np.frombuffer(content).reshape(size, size)
    apart = matrix - np.diag(np.diag(matrix))
    coupled = apart.any(axis=0) | apart.any(axis=1) | (size <= MAX_INPUTS)
    blocks = [matrix[np.ix_(coupled, coupled)], *np.unique(np.diag(matrix)[~coupled]).reshape(-1, 1, 1)]
    with np.errstate(all="ignore"):
        return max(validity.judge_matrix(block, tolerances(single=False)) for block in blocks if len(block))


def semidefinite(name: str, value: Any, size: int, *, definite: bool = False) -> Floats:
    """A weight or a covariance."""
    matrix = square(name, floats(name, value), size)
    verdict = _verdict(matrix.tobytes(), size)
    if verdict == validity.ASYMMETRIC:
        raise ValueError(f"{name} must be symmetric, got {matrix.tolist()}")
    if verdict > (validity.DEFINITE if definite else validity.SINGULAR):
        raise ValueError(
            f"{name} must be positive {'definite' if definite else 'semi-definite'}, but it is "
            f"{'singular' if verdict == validity.SINGULAR else 'indefinite'}: its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix).min():.3g}"
        )
    return (matrix + matrix.T) / 2


def table(name: str, value: Any, size: int) -> Floats:
    """One row of shape (size,), or several with a row for each sample."""
    array = floats(name, value)
    if array.ndim == 0 or array.shape in ((size,), (size, 1), (1, size)):
        return vector(name, array, size, spread=True)
    if not array.size or (array.shape[1:] != (size,) and not (size == 1 and array.ndim == 1)):
        raise ValueError(
            f"{name} must have shape ({size},), or (samples, {size}) as a preview, got {array.shape}"
        )
    return np.ascontiguousarray(array.reshape(-1, size))


def bounds(prefix: str, low: Any, high: Any, names: tuple[str, ...]) -> tuple[Floats, Floats]:
    """The pair `prefix`_min and `prefix`_max, where None is no bound."""
    lower = vector(f"{prefix}_min", -np.inf if low is None else low, len(names), spread=True, infinite=True)
    upper = vector(f"{prefix}_max", np.inf if high is None else high, len(names), spread=True, infinite=True)
    for name, least, most in zip(names, lower, upper, strict=True):
        if not validity.leaves_room(least, most):
            raise ValueError(
                f"{prefix}_min and {prefix}_max leave no room for {name}: got {least} and {most}"
            )
    return lower, upper


def labels(name: str, value: Any, size: int, letter: str) -> tuple[str, ...]:
    if value is None:
        return tuple(f"{letter}[{i}]" for i in range(size))
    names = (value,) if isinstance(value, str) else tuple(value)
    if len(names) != size or not all(isinstance(item, str) for item in names) or len(set(names)) != size:
        raise ValueError(f"{name} must be {size} different strings, got {value!r}")
    return names
