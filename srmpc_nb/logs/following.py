"""Run the filter's kernels along the pieces of a log."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..layout.record import Record
from ..model.checks import Floats
from ..model.signature import flat
from ..problem import lowering
from ..problem.filtering import Filtering
from ..problem.problem import Problem
from .gaps import Gap
from .pieces import Pieces


def new_record(problem: Problem, purpose: str, filtering: Filtering) -> Record:
    ws = Record(lowering.filter_layout(problem, purpose, **filtering.compiled))
    ws.set(
        **lowering.fixed_fields(problem.replace(input_delay=0)) | {"T": 0},
        **filtering.fields,
        params=flat(problem.model._params),
    )
    ws.set(**{name: noise for name, noise in (("W", problem.W), ("V", problem.V)) if not callable(noise)})
    ws.run("derive_noise")
    return ws


def start(ws: Record, pieces: Pieces, estimate: Floats, cov: Floats) -> None:
    ws.set(**dict.fromkeys(("status", "streak", "usual_size", "jumped_by", "stalls", "lenient"), 0))
    ws.set(estimate=estimate, cov=cov, u_held=pieces.u[0], stretch=1, trusted_y=np.nan_to_num(pieces.y[0]))
    ws.run("start_log")


def follow(records: Sequence[Record], pieces: Pieces) -> Iterator[Any]:
    """Each record follows a chunk of pieces. Then comes the index of its rows in the `row_` fields."""
    chunk, ends = len(records[0].piece_stretch), pieces.counts.cumsum()
    done, gap = 0, None
    while done < ends[-1]:
        count = min(chunk, int(ends[-1]) - done)
        if ends[-1] == len(ends):
            entries: Any = slice(done, done + count)
            reads = pieces.reads[entries]
        else:
            entries = np.searchsorted(ends, numbers := done + np.arange(count), "right")
            reads = pieces.reads[entries] & (numbers == ends[entries] - pieces.counts[entries])
        parts = pieces.stretch[entries], reads, pieces.u[entries], pieces.y[entries], pieces.forecast[entries]
        for ws in records:
            fields = ws.piece_stretch, ws.piece_reads, ws.piece_u, ws.piece_y, ws.piece_forecast
            for field, part in zip(fields, parts, strict=True):
                field[:count] = part
            ws.run("follow_log", count)
        done += count
        left = int(ends[np.searchsorted(ends, done)] - done) // chunk  # of the entry that it has reached
        if left > 1 and not reads.any() and entries[0] == entries[-1]:
            gap = gap or Gap(records)
            done += chunk * left * gap.leap(left)
        else:
            gap = None
            yield slice(count) if reads.all() else np.flatnonzero(reads)


def widen(ws: Record, stds: Floats) -> None:
    """Start again from the estimate, with each state at least so uncertain."""
    states = np.arange(len(stds))
    ws.cov[states, states] = np.maximum(ws.cov[states, states], stds**2)
    if ws.layout.constants["has_window"]:
        ws.set(filled=0)
    ws.run("start_log")
