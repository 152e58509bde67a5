"""The controller, and all that Python does around its kernels."""
