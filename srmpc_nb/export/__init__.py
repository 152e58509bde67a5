"""A controller as C99, printed from the same kernels that Numba compiles, and that C as an FMU."""

from .c_export import export_c
from .fmu_export import export_fmu

__all__ = ["export_c", "export_fmu"]
