"""What a problem's kernels are compiled for, and the record of memory that they then work in."""
