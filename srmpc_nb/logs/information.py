"""Fisher's information of a fit, in a block for each log, so that its cost grows only as the logs do."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.checks import Floats

Indices = NDArray[np.intp]

# An eigenvalue of the information, with a unit diagonal. Above it, a standard error says all that is needed.
UNSEEN = 1e-10
_MOST_DENSE = 100  # unknowns


class Information(NamedTuple):
    """A log's block has the unknowns that all logs share, and then its own first state."""

    blocks: Floats  # (logs, readings, size, size), with each reading's share of the Hessian
    gradients: Floats  # (logs, size)
    places: Indices  # (logs, size), among the unknowns that are free
    shared: int

    def total(self, by_log: Floats) -> Floats:
        """For each unknown, from an array like `gradients`."""
        return np.bincount(self.places.ravel(), by_log.ravel()).astype(float)

    def diagonal(self) -> Floats:
        return self.total(np.einsum("lraa->la", self.blocks))

    def units(self) -> Floats:
        """Dividing by these makes the diagonal 1."""
        return np.sqrt(np.where((diagonal := self.diagonal()) > 0, diagonal, 1))

    def scaled(self, factors: Floats) -> "Information":
        own = factors[self.places]
        blocks = self.blocks * own[:, None, None, :] * own[:, None, :, None]
        return self._replace(blocks=blocks, gradients=self.gradients * own)

    def eliminated(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Each reading's information on the shared unknowns, and their gradient, once the first states have
        followed them. Then the eigenvalues of the first states, and their gradient along those."""
        count, whole = self.shared, self.blocks.sum(axis=1)
        values, vectors = np.linalg.eigh(whole[:, count:, count:])
        inverse = (vectors / np.where(values > UNSEEN, values, np.inf)[:, None]) @ vectors.swapaxes(1, 2)
        moves = np.tile(np.eye(whole.shape[1], count), (len(whole), 1, 1))
        moves[:, count:] = -inverse @ whole[:, count:, :count]
        information = (moves.swapaxes(1, 2)[:, None] @ self.blocks @ moves[:, None]).sum(axis=0)
        gradient = np.einsum("las,la->s", moves, self.gradients)
        return information, gradient, values, np.einsum("lab,la->lb", vectors, self.gradients[:, count:])

    def decrement(self) -> float:
        """Newton's: twice what a full step would gain."""
        information, gradient, own_values, own = self.scaled(1 / self.units()).eliminated()
        values, vectors = np.linalg.eigh(information.sum(axis=0))
        along, values = np.r_[vectors.T @ gradient, own.ravel()], np.r_[values, own_values.ravel()]
        return float(np.sum(along**2 / np.maximum(values, UNSEEN)))

    def as_least_squares(self, squares: float) -> tuple[Floats, Any]:
        """Residuals with this sum of squares, and a Jacobian that gives them the gradient and the Hessian."""
        from scipy.sparse import csr_matrix  # slow to import

        whole = self.blocks.sum(axis=1)
        units = np.sqrt(np.where((diagonals := np.einsum("laa->la", whole)) > 0, diagonals, 1))
        values, vectors = np.linalg.eigh(whole / units[:, None] / units[..., None])
        roots = np.sqrt(np.where(values > np.finfo(float).eps, values, 0))
        along = np.einsum("lab,la->lb", vectors, self.gradients / units)
        residuals = (along / np.where(roots > 0, roots, np.inf)).ravel()
        slopes = roots[..., None] * vectors.swapaxes(1, 2) * units[:, None]
        rows, columns = np.broadcast_arrays(
            np.arange(along.size).reshape(*along.shape, 1), self.places[:, None]
        )
        size = int(self.places.max()) + 1
        jacobian = csr_matrix((slopes.ravel(), (rows.ravel(), columns.ravel())), (along.size + 1, size))
        rest = np.sqrt(max(squares - residuals @ residuals, 0))  # what no step can gain
        return np.r_[residuals, rest], jacobian.toarray() if size <= _MOST_DENSE else jacobian
