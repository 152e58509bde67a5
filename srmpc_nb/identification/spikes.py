"""Values that are a logger's fault. A pulse that a reading answers is none, and nor is that answer."""

import dataclasses

import numpy as np

from ..kernels.validity import OVERLOAD
from ..logs.glitches import glitches_in
from ..logs.log import Log
from ..logs.pieces import held
from ..model.checks import Floats
from .data import Data, joined
from .innovations import regression
from .predictor import Predictor, predict
from .sampling import Mask, drivers
from .signals import Part, Scale
from .starts import LONGEST_DEAD_TIME

_CODE = 20  # times the range of nearly all its values. An input beyond that is suspect however long it lasts
_CLEARLY = 1.3
_OWN_PAST = 8  # samples


def _glitches(y: Floats, expected: Floats) -> Mask:
    return glitches_in(Log(np.arange(len(y)), np.zeros(len(y)), y), expected)


def _far_out(values: Floats) -> Mask:
    """They leave their neighbours, and the range of all other values."""
    suspect = _glitches(values, np.zeros(values.shape))
    others = Scale.of(np.where(suspect, np.nan, values))
    reach = (others.high - others.low) / 2
    return np.asarray(suspect & ((values < others.low - reach) | (values > others.high + reach)))


def _echoes(causes: Floats, effect: Floats) -> Floats:
    """For each dead time and each column of the causes, the size of the effect along it."""
    size = len(effect) + LONGEST_DEAD_TIME
    products = np.fft.rfft(causes, size, axis=0).conj() * np.fft.rfft(effect, size)[:, None]
    sums = np.fft.irfft(products, size, axis=0)[: LONGEST_DEAD_TIME + 1]
    return np.asarray(np.abs(sums) / (np.linalg.norm(causes, axis=0) + 1e-300))


def gross_glitches(v: Floats, y: Floats) -> Mask:
    """Of the readings, with no model."""
    found = _far_out(y)
    for i in np.flatnonzero(found.any(axis=0)):
        starts = np.diff(found[:, i], prepend=False) & found[:, i]
        moves = np.diff(v.clip(-OVERLOAD, OVERLOAD), axis=0, prepend=v[:1].clip(-OVERLOAD, OVERLOAD))
        # Several bursts, each as long after a move of an input.
        if starts.sum() > 1 and _echoes(np.abs(moves), starts.astype(float)).max() ** 2 > starts.sum() / 4:
            found[:, i] = np.abs(y[:, i]) > OVERLOAD
    return found


def _surprises(y: Floats) -> Floats:
    """What the reading's own past does not tell."""
    rows = np.lib.stride_tricks.sliding_window_view(
        np.pad(y - y.mean(), (_OWN_PAST, 0), "edge"), _OWN_PAST + 1
    )
    past, present = rows[:, :-1], rows[:, -1]
    return np.asarray(present - past @ regression(past, present))


def _is_answered(pulses: Floats, surprises: Floats) -> bool:
    """They are larger than any other move, so their answer must be larger than any other surprise."""
    echoes = _echoes(pulses[:, None], surprises)
    after = np.roll(pulses != 0, int(echoes.argmax()))
    near = np.convolve(after, np.ones(2 * _OWN_PAST + 1), "same")[: len(after)] > 0
    return bool(echoes.max() > _CLEARLY * np.abs(surprises[~near]).max(initial=0))


def input_codes(logs: list[Log]) -> Mask:
    """Of the inputs and forecasts, in the rows of all logs in turn."""
    v, y = np.concatenate([drivers(log) for log in logs]), np.concatenate([log.y for log in logs])
    codes = np.abs(v) > OVERLOAD
    v = held(v, ~codes)
    low, high = np.quantile(v, [0.02, 0.98], axis=0)
    reach = np.where(high > low, _CODE * (high - low), np.inf)
    suspect = _far_out(v) | (v < low - reach) | (v > high + reach)
    if suspect.any():
        y = np.nan_to_num(held(y, ~np.isnan(y) & ~gross_glitches(v, y)))
        surprises, pulses = [_surprises(each) for each in y.T], v - held(v, ~suspect)
        for j in np.flatnonzero(suspect.any(axis=0)):
            codes[:, j] |= suspect[:, j] & (not any(_is_answered(pulses[:, j], each) for each in surprises))
    return codes


def glitches_by(model: Predictor, clean: list[Part], raw: list[Part], x0: Floats) -> Mask:
    """Of the `raw` readings, by what a model expects from the `clean` ones."""
    data: Data = joined(clean, max((lag for _, lag in model.taps), default=0))
    start = dataclasses.replace(model, x0=np.tile(x0, (len(data.segments), 1)))
    return _glitches(np.concatenate([y for _, y in raw]), predict(start, data).expected[data.used])
