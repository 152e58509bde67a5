"""What is computed before a plant runs: the expected loss, the converged plan and steady states."""

from .plan import Plan, expected_loss, solve
from .steady import steady_state

__all__ = ["Plan", "expected_loss", "solve", "steady_state"]
