"""All that a problem's compiled code depends on, besides the source of the kernels."""

from dataclasses import dataclass

from ..kernels.codes import NOMINAL
from .function_code import FunctionCode

_NO_ROWS = FunctionCode()


@dataclass(frozen=True)
class ModelCode:
    """A model as kernels see it. The parts of `Workspace` explain the names."""

    nx: int
    nu: int
    n_params: int
    learnt: tuple[int, ...]
    forecast_at: tuple[int, ...]
    dynamics: FunctionCode
    sensor: FunctionCode
    integrator: str
    substeps: int
    chooses_substeps: bool
    rk_stages: int


@dataclass(frozen=True)
class Description:
    model: ModelCode
    purpose: str = "model"  # its step alone. Or "controller", "offline", "export", "replay" or "fit"
    capacity: int = 1  # stages. With 1 there are no lanes
    ny: int = 0
    objective: int = NOMINAL
    dense: str = ""  # or the form in which a dense solver gets the QP: "dual" or "condensed"
    rate_terms: bool = False
    state_bounds: str = ""  # or "soft", or "hard"
    angle_states: tuple[int, ...] = ()
    quaternion_states: tuple[tuple[int, ...], ...] = ()
    quaternion_readings: tuple[tuple[int, ...], ...] = ()
    forecast_sizes: tuple[int, ...] = ()
    costs: FunctionCode = _NO_ROWS
    exact_hessian: bool = False
    constraints: FunctionCode = _NO_ROWS
    terminal_rows: tuple[bool, ...] = ()
    process_noise: FunctionCode = _NO_ROWS
    sensor_noise: FunctionCode = _NO_ROWS
    filters: bool = True
    second_order: bool = False
    adapts: bool = False
    window: int = 0
    moving_horizon: bool = False
    has_range: bool = False
    delayed: bool = False
    mixed_delays: bool = False
    follows_lqr: bool = False
    has_tail: bool = False
    level_counts: tuple[int, ...] = ()  # of each input if any is discrete, with 0 for the others
    sample_capacity: int = 0  # the rows of a preview, if any stage is long
    single: bool = False

    @property
    def simd(self) -> bool:
        return self.capacity > 1 and not self.model.dynamics.by_address and self.purpose != "export"
