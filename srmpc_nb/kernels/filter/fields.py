"""The filter's constants and fields."""

from ..language import Array
from ..roles import derived, fixed, lasting, scratch
from ..traced import Function


class Filter:
    sensor: Function  # h, which has no rows where the sensor is a matrix
    nonlinear_sensor: bool
    process_noise: Function  # W and V, which have no rows where they are matrices
    sensor_noise: Function
    second_order: bool
    uncertain_noise: bool  # whether that has terms in V

    sensor_matrix: Array = fixed("ny", "ne")
    scheduled: int = fixed(whole=True)
    measure_every: Array = fixed("ny", whole=True)
    period: Array = fixed("ny")  # of a reading that wraps, or 0
    outlier_gate: float = fixed()
    theta_min: Array = fixed("nt")
    theta_max: Array = fixed("nt")
    drift: Array = fixed("nt")
    W_estimated: Array = derived("ne", "ne")  # W, and then the drift

    estimate: Array = lasting("ne")
    cov: Array = lasting("ne", "ne")
    wait: Array = lasting("ny", whole=True)  # samples until each reading is due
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
