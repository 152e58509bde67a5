"""The file of an identified model: named arrays, and JSON for its texts. docs/identify.md has the format."""

import json
import os
from typing import Any

import numpy as np

from ..model.evidence import Evidence
from ..storage.archive import read_archive, write_archive
from .free_runs import StateSpread
from .plant import Plant
from .predictor import Predictor
from .signals import Scale
from .summary import Findings

KIND, VERSION = "identified model", 1
_OWN = ("W", "V", "x_last", "cov_last")
_FINDINGS = ("rms", "poles", "gains", "gain_std", "ramps")
_POINTS = ("x", "u", "forecast")


def save(path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
    plant, evidence, findings = fields["_plant"], fields["_evidence"], fields["_findings"]
    model = plant.predictor
    about = {
        "dt": plant.dt,
        "inputs": plant.input_names,
        "readings": plant.reading_names,
        "forecasts": plant.forecast_sizes,
        "params": {name: np.asarray(value, float).tolist() for name, value in fields["_params"].items()},
        "taps": [[int(j), int(lag)] for j, lag in model.taps],
        "integrators": int(model.integrators),
        "disturbances": int(model.disturbances),
        "read": plant.read,
        "doubts": evidence.doubts,
    } | {name: value for name, value in findings._asdict().items() if name not in _FINDINGS}
    arrays = {
        "about": json.dumps(about),
        "M": model.M,
        "state_mean": plant.spread.mean,
        "state_covariance": plant.spread.covariance,
        "basis": plant.basis,
        "origin": plant.origin,
        "v_scale": np.array(plant.v),
        "y_scale": np.array(plant.y),
        "v_last": fields["_v_last"],
    }
    arrays |= {name: fields[name] for name in _OWN} | {name: getattr(findings, name) for name in _FINDINGS}
    write_archive(
        path, KIND, VERSION, arrays | {f"points_{name}": getattr(evidence, name) for name in _POINTS}
    )


def load(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The arguments of `Identified`."""
    arrays = read_archive(path, KIND, VERSION)
    try:
        return _fields(arrays, json.loads(str(arrays["about"])))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{os.fspath(path)} is damaged, or is not a saved {KIND} ({error!r})") from None


def _fields(arrays: dict[str, Any], about: dict[str, Any]) -> dict[str, Any]:
    M, mean, ny = arrays["M"], arrays["state_mean"], len(about["readings"])
    taps = tuple((int(j), int(lag)) for j, lag in about["taps"])
    # The kernels check no index.
    if (
        M.shape != (len(M), len(M) + len(taps) + 1)
        or len(M) < len(mean) + ny
        or arrays["y_scale"].shape != (4, ny)
    ):
        raise ValueError("its matrices do not fit each other")
    model = Predictor(
        M, np.zeros(M.shape, bool), taps, mean[None], ny, about["integrators"], about["disturbances"]
    )
    plant = Plant(
        model,
        StateSpread(mean, arrays["state_covariance"]),
        arrays["basis"],
        arrays["origin"],
        about["read"],
        Scale(*arrays["v_scale"]),
        Scale(*arrays["y_scale"]),
        about["dt"],
        tuple(about["inputs"]),
        tuple(about["readings"]),
        about["forecasts"],
    )
    points = (arrays[f"points_{name}"] for name in _POINTS)
    both: dict[str, Any] = about | arrays | {"notes": tuple(about["notes"])}
    return {name: arrays[name] for name in _OWN} | {
        "_plant": plant,
        "_v_last": arrays["v_last"],
        "_evidence": Evidence(tuple(plant.delays[: plant.nu]), tuple(about["doubts"]), *points),
        "_findings": Findings(*(both[name] for name in Findings._fields)),
        "_params": about["params"],
    }
