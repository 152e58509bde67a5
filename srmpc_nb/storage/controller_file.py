"""The file of a saved controller. docs/production.md describes each entry."""

import os
from typing import Any

import numpy as np

from .archive import read_archive, write_archive

VERSION = 3

Arrays = dict[str, Any]


def write(path: str | os.PathLike[str], arrays: Arrays) -> None:
    write_archive(path, "controller", VERSION, arrays)


def read(path: str | os.PathLike[str]) -> Arrays:
    """The entries of the present version, but for those that are optional."""
    arrays = read_archive(path, "controller", VERSION)
    try:
        arrays = _from_version_1(arrays) if arrays["version"] == 1 else arrays
        return _from_version_2(arrays) if arrays["version"] <= 2 else arrays
    except (LookupError, TypeError, ValueError) as error:
        raise damaged(path, error) from None


def damaged(path: str | os.PathLike[str], error: Exception) -> ValueError:
    return ValueError(f"{os.fspath(path)} is damaged: {type(error).__name__}: {error}")


# Version 1 named most entries after the first release's own fields.
_NAMES_IN_VERSION_1 = {
    "filter.estimate": "estimate",
    "filter.cov": "cov",
    "filter.prior_cov": "cov",
    "filter.samples_until_due": "wait",
    "filter.failed_predictions": "stalls",
    "gate.calm_samples": "calm",
    "gate.trusted_estimate": "trusted_estimate",
    "gate.trusted_cov": "trusted_cov",
    "gate.trusted_readings": "trusted_y",
    "plan.x": "x",
    "plan.u": "u",
    "plan.learnt": "theta",
    "plan.damping": "blocks",
    "plan.expected_loss": "E",
    "plan.loss_gradient": "sigma",
    "plan.fallbacks": "failures",
    "plan.roots_clipped": "lenient",
    "input.last_sent": "answer",
    "input.acting": "u_held",
    "pending.settings": "settings_changed",
    "pending.learnt": "new_theta",
    **{
        f"report.{name}": name
        for name in ("status", "prepare_us", "feedback_us", "worst_us", "overruns", "steps")
    },
    **{
        f"active.{name}": name
        for name in ("Q", "P_N", "R", "R_du", "V", "u_min", "u_max", "du_max", "params")
    },
    **{f"active.{name}": name for name in ("x_min", "x_max", "x_penalty", "x_ref", "u_ref")},
}


def _from_version_1(old: Arrays) -> Arrays:
    arrays = {name: value for name, value in old.items() if not name.startswith("state.")}
    arrays |= {name: old[f"state.{field}"] for name, field in _NAMES_IN_VERSION_1.items()}
    nx, phases = len(old["problem.state_names"]), {0: "new", 1: "prepared", 2: "answered"}
    # It counted rejections in a row, and widened the gate once that let go.
    rejections, wide = old["state.streak"], old["state.tolerated"] > 0
    return arrays | {
        "gate.doubt": np.maximum(rejections - 0.75, 0),
        "gate.open": wide.astype(int),
        "gate.last_rejected": np.where(rejections > 0, old["state.last_rejected"], 0.0),
        "gate.returns": np.array(0),
        "filter.innovation": np.full(len(rejections), np.nan),
        "phase": np.array(phases[int(old["state.phase"])]),
        "active.W": old["state.W"][:nx, :nx],
        "active.barrier": old["state.barrier"].reshape(1),
        "previews.next_row": np.array([old["state.x_ref_cursor"], old["state.u_ref_cursor"]]),
    }


def _from_version_2(old: Arrays) -> Arrays:
    """Its gate counted a streak from a quarter on, and once it had let go was wide open for a while."""
    in_streak = (old["gate.last_rejected"] != 0) & (old["gate.open"] == 0)
    return old | {
        "gate.streak": np.where(in_streak, np.ceil(old["gate.doubt"]), 0.0),
        "gate.usual_size": np.where(old["gate.open"] > 0, 1e3, 0.0),
    }
