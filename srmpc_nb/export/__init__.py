"""A controller as C99, printed from the same kernels that Numba compiles."""

from .c_export import export_c

__all__ = ["export_c"]
