"""Bridges to the dense QP solvers: quadprog, and whatever `qpsolvers` finds."""
