"""Run the filter's kernels along the pieces of a log."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..kernels.estimator.gate import CALM_SAMPLES
from ..layout.record import Record
from ..model.checks import Floats
from ..model.signature import flat
from ..problem import lowering
from ..problem.objective import chosen_filter, chosen_objective
from ..problem.problem import Problem
from .pieces import Pieces


def new_record(problem: Problem, purpose: str, filter: str | None, gate: float) -> Record:
    second_order = chosen_filter(problem, chosen_objective(problem, None), filter) == "second-order"
    ws = Record(lowering.filter_layout(problem, purpose, second_order))
    ws.set(
        **lowering.fixed_fields(problem.replace(input_delay=0)) | {"T": 0},
        outlier_gate=gate,
        params=flat(problem.model._params),
    )
    nx = problem.model.nx
    ws.W_estimated[nx:, nx:] = np.diag(ws.drift)
    for field, noise in ((ws.W_estimated[:nx, :nx], problem.W), (ws.V, problem.V)):
        field[...] = 0 if callable(noise) else noise
    return ws


def start(ws: Record, pieces: Pieces, estimate: Floats, cov: Floats) -> None:
    ws.set(
        **dict.fromkeys(("status", "misfit", "doubt", "gate_open", "last_rejected", "stalls", "lenient"), 0)
    )
    ws.set(estimate=estimate, trusted_estimate=estimate, cov=cov, trusted_cov=cov, calm=CALM_SAMPLES)
    ws.set(u_held=pieces.u[0], stretch=1, trusted_y=np.nan_to_num(pieces.y[0]))


def follow(records: Sequence[Record], pieces: Pieces) -> Iterator[Any]:
    """Each record follows a chunk of pieces. Then comes the index of its rows in the `past_` fields."""
    chunk = len(records[0].piece_stretch)
    for first in range(0, len(pieces.stretch), chunk):
        parts = [array[first : first + chunk] for array in pieces]
        count = len(parts[0])
        for ws in records:
            fields = ws.piece_stretch, ws.piece_reads, ws.piece_u, ws.piece_y, ws.piece_forecast
            for field, part in zip(fields, parts, strict=True):
                field[:count] = part
            ws.run("follow_log", count)
        yield slice(count) if parts[1].all() else np.flatnonzero(parts[1])
