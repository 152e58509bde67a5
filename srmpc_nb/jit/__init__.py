"""One problem's kernels: specialised from their source, compiled by Numba, and cached."""
