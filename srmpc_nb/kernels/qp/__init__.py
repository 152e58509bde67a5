"""The stage QP and its solvers. They know stages and rows, and nothing of control."""
