"""The constants and fields of the sensor and the noise, of the filter, and of a log that it follows."""

from ..dynamics.fields import Integrator
from ..dynamics.parameters import Parameters
from ..fields import Plan
from ..language import Array
from ..roles import LOWER, derived, fixed, lasting, remembered, scratch, setting
from ..stages import Flagged, Stages
from ..traced import Function


class Noise(Stages):
    """W, V and the sensor, with its schedule."""

    sensor: Function  # h, which has no rows where the sensor is a matrix
    nonlinear_sensor: bool
    process_noise: Function  # W and V, which have no rows where they are matrices
    sensor_noise: Function

    W: Array = setting("nx", "nx")
    V: Array = setting("ny", "ny")
    stage_W: Array = scratch("stage", "ne", LOWER, when="long_stages")  # of all of its samples
    W_estimated: Array = derived("ne", "ne")  # W and then the drift, as plans go by them
    sensor_matrix: Array = fixed("ny", "ne")
    sensed: Array = fixed("ny", 2, whole=True)  # where each of its rows' non-zeros start and stop
    period: Array = fixed("ny")  # of a reading that wraps, or 0
    quaternion_readings: tuple[tuple[int, ...], ...]  # which may come with either sign
    scheduled: int = fixed(whole=True)
    measure_every: Array = fixed("ny", whole=True)  # 0 for a sensor with no schedule
    wait: Array = lasting("ny", whole=True)  # samples until each reading is due

    adapts: bool
    W_factor: float = derived(when="adapts")  # the least a
    V_root: Array = derived("ny", when="adapts")  # √b
    V_adapted: Array = derived("ny", "ny", when="adapts")

    dual: bool  # whose plans count on a sensor only as far as its readings have been coming
    silence: Array = lasting("ny", when="dual")  # due readings that have not come, in a row
    absence: Array = lasting("ny", when="dual")  # their running share


class Estimator(Flagged):
    filters: bool  # or the state always comes from outside, and has no covariance
    second_order: bool
    uncertain_noise: bool  # whether that has terms in V
    has_range: bool
    x_range: Array = fixed(2, "nx", when="has_range")

    estimate: Array = remembered("ne")
    cov: Array = remembered("n_cov", "n_cov")
    innovation: Array = lasting("ny")  # NaN where there was no reading
    stalls: int = lasting(whole=True)  # failed predictions in a row
    prior_cov: Array = lasting("n_cov", "n_cov")  # before this sample's readings

    # The measurement update, as far as it can be prepared.
    y_expected: Array = scratch("ny")
    C_now: Array = scratch("ny", "ne", when="filters")
    V_now: Array = scratch("ny", "ny", when="filters")
    leeway: float = scratch(when="uncertain_noise")  # how much larger than expected an innovation may well be
    used: Array = scratch("ny")  # 1 or 0
    spread: Array = scratch("ny")  # each innovation's standard deviation
    S_factor: Array = scratch("ny", "ny", when="filters")
    filter_gain: Array = scratch("ne", "ny", when="filters")
    cov_corrected: Array = scratch("n_cov", "n_cov")
    awaiting: int = scratch(whole=True, when="dual")  # whether that still assumes that the readings come
    corrected: Array = scratch("ne")

    # What `feedback` and `feedback_state` are given.
    y: Array = scratch("ny")
    age: Array = scratch("ny")
    given_x: Array = scratch("nx")
    given_cov: Array = scratch("n_cov", "n_cov")


class Gate(Stages):
    outlier_gate: float = fixed()
    streak: Array = remembered("ny")  # of rejected readings, each by its weight
    usual_size: Array = remembered("ny")  # of the innovations that were used, in standard deviations
    rejected_y: Array = remembered("ny")  # the last reading that was, or NaN
    refuted_y: Array = remembered("ny")  # the last that later readings showed to be a glitch, or NaN
    jumped_by: Array = remembered("ny")  # when the gate let go, until the next estimate is trusted
    last_y: Array = remembered("ny")
    liveliness: Array = remembered("ny")  # the running share of readings that showed any noise
    calm: int = lasting(whole=True)  # samples in a row that fitted
    trusted_estimate: Array = lasting("ne")  # the filter when it was last calm
    trusted_cov: Array = lasting("n_cov", "n_cov")
    trusted_y: Array = lasting("ny")
    trusted_disturbance: Array = lasting("nx", when="adapts")
    trusted_factors: Array = lasting("n_factors", when="adapts")
    returns: int = lasting(whole=True)  # how often it has gone back to that


class Watch(Stages):
    watches: bool  # a fit has no use for it
    means: Array = remembered("ny", 2, 3, when="watches")  # over two memories, of three terms
    last_sign: Array = remembered("ny", when="watches")  # the last whitened innovation, within ±1
    alarm: Array = remembered(1, whole=True, when="watches")  # bits
    variety: Array = remembered("ny", when="watches")  # as the liveliness, over a longer memory
    repeats: Array = remembered("ny", when="watches")  # in a row, each by how unusual it is


class Adaptation(Stages):
    """The disturbed state is (x, θ, d). Slopes are in the logarithms of the factors."""

    adapts: bool
    nd: int  # ne + nx
    n_common: int  # directions: all a, q, all b, and χ if a forecast has an error
    n_directions: int  # those, and two for each sensor if there are several
    adapt_memory: float = fixed(when="adapts")

    evidence: Array = remembered(1, when="adapts")  # against the stated noise. While it is 0, that stands
    tuning_age: Array = remembered(1, when="adapts")  # the samples that the factors now rest on
    log_factors: Array = remembered("n_factors", when="adapts")  # each a, q, each b and χ, over their first
    W_share: Array = remembered("ny", "nx", when="adapts")  # of each sensor in what is seen of a state
    W_floor: Array = remembered("nx", when="adapts")  # added to W where that does not reach the readings
    W_planned: Array = remembered("ne", "ne", when="adapts")
    disturbance: Array = remembered("nx", when="adapts")
    cross_cov: Array = remembered("ne", "nx", when="adapts")  # of (x, θ) with d
    disturbance_cov: Array = remembered("nx", "nx", when="adapts")
    fisher: Array = remembered("n_directions", "n_directions", when="adapts")
    estimate_slope: Array = remembered("n_directions", "nd", when="adapts")
    cov_slope: Array = remembered("n_common", "nd", "nd", when="adapts")
    stated_error: Array = remembered("ne", when="adapts")  # the prior under the stated noise, less ours
    stated_cov: Array = remembered("ne", "ne", when="adapts")

    # The last update, which the next prediction learns from. A reading that was not used has zeros.
    seen_C: Array = lasting("ny", "ne", when="adapts")
    seen_V: Array = lasting("ny", "ny", when="adapts")
    seen_innovation: Array = lasting("ny", when="adapts")

    S_inverse: Array = scratch("ny", "ny", when="adapts")
    log_determinant: float = scratch(when="adapts")
    gain_ahead: Array = scratch("nd", "ny", when="adapts")  # K = A G
    closed_filter: Array = scratch("nd", "nd", when="adapts")  # F = A − K C
    W_adapted: Array = scratch("ne", "ne", when="adapts")
    drift_shape: Array = scratch("nx", "nx", when="adapts")  # what q multiplies
    W_effective: Array = scratch("ne", "ne", when="adapts")  # what the prediction adds to A Σ⁺ Aᵀ


class Past(Stages):
    """A ring with a slot for each sample of the window, and one for the present."""

    has_window: bool
    moving_horizon: bool
    n_slots: int
    memories: tuple[
        tuple[Array, Array], ...
    ]  # each field that is remembered, and its rows before each update
    past_estimate: Array
    past_cov: Array
    past_disturbance: Array
    newest: int = lasting(whole=True, when="has_window")
    filled: int = lasting(whole=True, when="has_window")  # the slots that count, the present one included
    past_y: Array = lasting("n_slots", "ny", when="has_window")
    past_u: Array = lasting("n_slots", "nu", when="has_window")  # that acted up to the sample
    past_forecast: Array = lasting("n_slots", "n_forecast", when="has_window")

    path: Array = lasting("n_slots", "ne", when="moving_horizon")  # smoothed
    past_used: Array = lasting("n_slots", "ny", when="moving_horizon")
    past_V: Array = lasting("n_slots", "ny", "ny", when="moving_horizon")
    past_W: Array = lasting("n_slots", "ne", "ne", when="moving_horizon")  # on the way to the sample
    past_stretch: Array = lasting("n_slots", when="logged_window")
    path_f: Array = scratch("n_slots", "ne", when="moving_horizon")
    path_A: Array = scratch("n_slots", "ne", "ne", when="moving_horizon")
    path_F: Array = scratch("n_slots", "ne", "ne", when="moving_horizon")  # A (I − G C)
    next_path: Array = scratch("n_slots", "ne", when="moving_horizon")
    path_pull: Array = scratch("n_slots", "ne", when="moving_horizon")  # Cᵀ S⁻¹ ν
    bounded_path: bool
    path_multiplier: Array = lasting("n_slots", "ne", when="bounded_path")  # λ
    path_information: Array = scratch("n_slots", "ne", "ne", when="bounded_path")  # Cᵀ S⁻¹ C


class Filter(Stages):
    """The parts that the filter works on."""

    plan: Plan
    parameters: Parameters
    integrator: Integrator
    noise: Noise
    estimator: Estimator
    gate: Gate
    watch: Watch
    adaptation: Adaptation
    past: Past


class Logged(Stages):
    """A chunk of a log, and what the filter made of it."""

    filtering: int = fixed(whole=True, when="logged")  # 0 for a free run
    piece_stretch: Array = fixed("chunk", when="logged")
    piece_reads: Array = fixed("chunk", whole=True, when="logged")
    piece_u: Array = fixed("chunk", "nu", when="logged")
    piece_y: Array = fixed("chunk", "ny", when="logged")
    piece_forecast: Array = fixed("chunk", "n_forecast", when="logged")

    row_status: Array = scratch("chunk", whole=True, when="logged")
    row_expected: Array = scratch("chunk", "ny", when="logged")
    row_innovation: Array = scratch("chunk", "ny", when="logged")
    row_residual: Array = scratch("chunk", "ny", when="logged")
    row_precision: Array = scratch("chunk", "ny", when="logged")
    row_used: Array = scratch("chunk", "ny", when="replaying")
    row_std: Array = scratch("chunk", "ny", when="replaying")
    row_estimate: Array = scratch("chunk", "ne", when="replaying")
    row_cov: Array = scratch("chunk", "ne", "ne", when="replaying")
    row_adapted: Array = scratch("chunk", "n_adapted", when="replaying")
