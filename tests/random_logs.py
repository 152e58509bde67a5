"""Logs of linear plants, made by SciPy's filters, for `identify`."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import hankel
from scipy.signal import lfilter

import srmpc_nb as sr


def steps(rng, rows, hold=15):
    return np.repeat(rng.uniform(-1, 1, rows // hold + 1), hold)[:rows]


def lag(u, pole=0.9, gain=2.0, delay=0):
    return lfilter([0] * (delay + 1) + [gain * (1 - pole)], [1, -pole], u)


def log_of(u, y, **more):
    return sr.Log(np.arange(len(u)), u, y, **more)


class RandomPlant(NamedTuple):
    numerator: np.ndarray
    denominator: np.ndarray
    delay: int

    def response(self, u):
        return lfilter(np.r_[np.zeros(self.delay + 1), self.numerator], self.denominator, u)

    def log(self, rng, rows=3000):
        """And the readings without their noise, which is 2% of their spread."""
        u = steps(rng, rows + 300, 4)
        clean = self.response(u)
        return log_of(u[300:], clean[300:] + 0.02 * clean.std() * rng.normal(size=rows)), clean[300:]


def random_plant(rng, order):
    """Its first effect is not small, and no Hankel singular value is far below the noise of its logs."""
    while True:
        pairs = rng.integers(order // 2 + 1) if order < 4 else order // 2 - rng.integers(2)
        swings = rng.uniform(0.7, 0.95, pairs) * np.exp(1j * rng.uniform(0.2, 1.3, pairs))
        poles = np.r_[swings, swings.conj(), rng.uniform(0.3, 0.97, order - 2 * pairs)]
        sizes = rng.uniform(0.5, 1.5, len(poles) - pairs) * rng.choice([-1, 1], len(poles) - pairs)
        residues = np.r_[sizes[:pairs], sizes] * np.sqrt(1 - np.abs(poles) ** 2)
        terms = (each * np.atleast_1d(np.poly(np.delete(poles, i))) for i, each in enumerate(residues))
        plant = RandomPlant(sum(terms).real, np.poly(poles).real, int(rng.integers(13)))
        shown = np.linalg.svd(hankel(plant.response(np.eye(1, 300)[0])[plant.delay + 1 :]), compute_uv=False)
        if shown[order - 1] > 0.01 * shown[0] and abs(residues.sum()) > 0.2:
            return plant


def closed_loop(rng, law, *, pole=0.9, b=0.2, delay=0, load=0.0, rows=3000):
    """Of x⁺ = pole x + b u + noise + a load that wanders, under `law(k, y, u)` with the last input u."""
    x, z, u, y = 0.0, 0.0, np.zeros(rows + delay + 1), np.zeros(rows)
    for k in range(rows):
        y[k] = x + 0.02 * rng.normal()
        u[k] = law(k, y[k], u[k - 1])
        z = 0.98 * z + load * rng.normal()
        x = pole * x + b * u[k - delay] + 0.05 * rng.normal() + z
    return log_of(u[:rows], y)
