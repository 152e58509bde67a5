"""The constants and fields of the sensor and the noise, of the filter, and of a log that it follows."""

from ..language import Array
from ..roles import derived, fixed, lasting, scratch, setting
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
    W_estimated: Array = derived("ne", "ne")  # W, and then the drift
    sensor_matrix: Array = fixed("ny", "ne")
    period: Array = fixed("ny")  # of a reading that wraps, or 0
    scheduled: int = fixed(whole=True)
    measure_every: Array = fixed("ny", whole=True)
    wait: Array = lasting("ny", whole=True)  # samples until each reading is due


class Estimator(Flagged):
    second_order: bool
    uncertain_noise: bool  # whether that has terms in V
    outlier_gate: float = fixed()

    estimate: Array = lasting("ne")
    cov: Array = lasting("ne", "ne")
    misfit: float = lasting()  # running mean of the normalised squared innovation
    innovation: Array = lasting("ny")  # NaN where there was no reading
    doubt: Array = lasting("ny")
    gate_open: Array = lasting("ny", whole=True)
    last_rejected: Array = lasting("ny")  # its innovation, or 0 once a reading has passed
    calm: int = lasting(whole=True)  # samples in a row that fitted
    stalls: int = lasting(whole=True)  # failed predictions in a row
    trusted_estimate: Array = lasting("ne")  # the filter when it was last calm
    trusted_cov: Array = lasting("ne", "ne")
    trusted_y: Array = lasting("ny")
    returns: int = lasting(whole=True)  # how often it has gone back to that
    prior_cov: Array = lasting("ne", "ne")  # before this sample's readings

    # The measurement update, as far as it can be prepared.
    y_expected: Array = scratch("ny")
    C_now: Array = scratch("ny", "ne")
    V_now: Array = scratch("ny", "ny")
    leeway: float = scratch(when="uncertain_noise")  # how much larger than expected an innovation may well be
    used: Array = scratch("ny")  # 1 or 0
    spread: Array = scratch("ny")  # each innovation's standard deviation
    S_factor: Array = scratch("ny", "ny")
    filter_gain: Array = scratch("ne", "ny")
    cov_corrected: Array = scratch("ne", "ne")
    corrected: Array = scratch("ne")

    # What `feedback` and `feedback_state` are given.
    y: Array = scratch("ny")
    given_x: Array = scratch("nx")
    given_cov: Array = scratch("ne", "ne")


class Logged(Stages):
    """A chunk of a log, and what the filter made of it."""

    filtering: int = fixed(whole=True, when="logged")  # 0 for a free run
    piece_stretch: Array = fixed("chunk", when="logged")
    piece_reads: Array = fixed("chunk", whole=True, when="logged")
    piece_u: Array = fixed("chunk", "nu", when="logged")
    piece_y: Array = fixed("chunk", "ny", when="logged")
    piece_forecast: Array = fixed("chunk", "n_forecast", when="logged")

    past_status: Array = scratch("chunk", whole=True, when="logged")
    past_expected: Array = scratch("chunk", "ny", when="logged")
    past_innovation: Array = scratch("chunk", "ny", when="logged")
    past_residual: Array = scratch("chunk", "ny", when="logged")
    past_precision: Array = scratch("chunk", "ny", when="logged")
    past_used: Array = scratch("chunk", "ny", when="replaying")
    past_spread: Array = scratch("chunk", "ny", when="replaying")
    past_estimate: Array = scratch("chunk", "ne", when="replaying")
    past_cov: Array = scratch("chunk", "ne", "ne", when="replaying")
