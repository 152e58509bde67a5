"""The set-up of the case study in section 5 of Feng and Houska."""

from .. import plants
from ..runtime.controller import Controller

SELF_REFLECTIVE, ORDINARY = "self-reflective MPC", "ordinary MPC"
X0, COV0, NOISE = (1, 5, 0), 0, "uniform"


def reactor_controllers(budget_us: float | None = None) -> dict[str, Controller]:
    """Ordinary MPC has no barrier, which would keep the third feed open and so probe by accident."""
    reactor = plants.reactor()
    return {
        SELF_REFLECTIVE: Controller(reactor, X0, COV0, budget_us=budget_us),
        ORDINARY: Controller(reactor.replace(barrier=0), X0, COV0, objective="nominal", budget_us=budget_us),
    }
