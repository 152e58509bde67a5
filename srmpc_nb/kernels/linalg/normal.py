"""The standard normal distribution, in plain arithmetic, which runs in lanes where `erf` and `exp` do not."""

import math

from ..language import Array, inline, rolled

FAR = 8.0  # standard deviations, from which on the tail counts as 0

# Mills' ratio, the tail over the density, as a least-squares rational fit on 0 … FAR. Its error is 2e-11.
MILLS_NUMERATOR = (
    *(0.001776355464985875, 0.0247039134200029, 0.15844591473006092),
    *(0.5793142683652253, 1.2161004758237342, 1.2533141373155001),
)
MILLS_DENOMINATOR = (
    *(0.0017763675608800623, 0.02470330459859456, 0.16023646618273324, 0.6038136071793131),
    *(1.3730393114080246, 1.7681923538230564, 1.0),
)
EXPONENTIAL = tuple(1.0 / math.factorial(n) for n in reversed(range(12)))
PEAK = 1.0 / math.sqrt(math.tau)


@inline
def polynomial(coefficients: Array, x: float) -> float:
    value = 0.0
    for coefficient in coefficients:
        value = value * x + coefficient
    return value


@inline
def normal(z: float) -> tuple[float, float]:
    """The standard normal cdf and pdf."""
    size = min(abs(z), FAR)
    power = polynomial(EXPONENTIAL, size * size * (-1.0 / 128.0))
    for _ in (2, 4, 8, 16, 32, 64):
        power *= power
    density = PEAK * power if size < FAR else 0.0
    tail = density * polynomial(MILLS_NUMERATOR, size) / polynomial(MILLS_DENOMINATOR, size)
    return tail if z < 0.0 else 1.0 - tail, density


@inline
def quantile(risk: float) -> float:
    """The γ beyond which the tail holds `risk`. Newton's method on its logarithm falls to that from above."""
    gamma = FAR - 0.01
    for _ in rolled(12):
        tail, density = normal(-gamma)
        gamma = min(gamma + math.log(tail / risk) * tail / density, FAR - 0.01)
    return gamma if risk < 0.5 else 0.0
