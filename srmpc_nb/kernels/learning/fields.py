"""The sweeps' constants and fields. Symmetric matrices are stored as their lower triangles."""

from ..language import Array
from ..roles import fixed, lasting, scratch


class Learning:
    learns: bool  # whether the objective has a term E
    reflects: bool  # whether that is the paper's
    hold_gradient: bool
    forecasts_cov: bool  # whether sweep 1 is compiled

    probing: int = fixed(whole=True)  # 0 while the constructor solves the ordinary problem
    design_weight: float = fixed()
    stage_weights: Array = fixed("stage", "ne", "ne", when="a_criterion")
    E: float = lasting()
    sigma: Array = lasting("stage", "nu", when="learns")
    blocks: Array = lasting("stage", "nw", "nw", when="learns")  # the preconditioner

    Sigma: Array = scratch("stage", "ne", "ne", when="forecasts_cov")
    C: Array = scratch("stage", "sensor_rows", "ne", when="forecasts_cov")
    AG: Array = scratch("stage", "ne", "sensor_rows", when="learns")
    A_Sigma: Array = scratch("stage", "ne", "ne", when="learns")  # A Σ⁺
    A_filter: Array = scratch("stage", "ne", "ne", when="learns")  # A (I − GC)
    seed: Array = scratch("stage", "ne", "ne", when="learns")  # ∂E/∂Σ_k
    Sigma_bar: Array = scratch("stage", "ne", "ne", when="learns")
    J_bar: Array = scratch("stage", "nx", "nz", when="learns")
    sensor_bar: Array = scratch("stage", "sensor_columns", when="learns")
    g: Array = scratch("stage", "nz", when="learns")  # ∂E/∂z_k with the other stages held

    P: Array = scratch("stage", "nc", "nc", when="reflects")
    K: Array = scratch("stage", "nu", "nc", when="reflects")
    P_bar: Array = scratch("stage", "nc", "nc", when="reflects")
    M: Array = scratch("stage", "nz", "nz", when="reflects")
    trace: Array = scratch("stage", "nx", when="reflects")
    lam_bar: Array = scratch("stage", "nx", when="reflects")
