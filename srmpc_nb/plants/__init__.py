"""Ready problems, one to a file. Each function's docstring gives a state to start from."""

from ._cart_pole import cart_pole
from ._jacketed_reactor import jacketed_reactor
from ._lamp import lamp
from ._reactor import reactor
from ._tclab import tclab

__all__ = ["cart_pole", "jacketed_reactor", "lamp", "reactor", "tclab"]
