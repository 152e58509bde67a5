"""Kernels to a specialised tree, and the tree to Numba or C."""
