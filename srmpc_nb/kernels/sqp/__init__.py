"""Sequential quadratic programming: one driver for a first plan, `solve` and a real-time step."""
