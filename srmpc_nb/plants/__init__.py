"""Ready problems, one to a file. Each function's docstring gives a state to start from."""

from ._cart_pole import cart_pole
from ._jacketed_reactor import jacketed_reactor
from ._lamp import lamp
from ._light_and_dark import light_and_dark
from ._race_car import race_car
from ._reactor import reactor
from ._room import room
from ._tclab import tclab
from ._tclab_fitted import tclab_fitted
from ._wall import wall

__all__ = [
    "cart_pole",
    "jacketed_reactor",
    "lamp",
    "light_and_dark",
    "race_car",
    "reactor",
    "room",
    "tclab",
    "tclab_fitted",
    "wall",
]
