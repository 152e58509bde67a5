"""The stage QP and its solvers."""
