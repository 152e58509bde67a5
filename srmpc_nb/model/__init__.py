"""Models: hand-derived or traced, and the check of their derivatives."""

from .check import check_derivatives
from .model import Model

__all__ = ["Model", "check_derivatives"]
