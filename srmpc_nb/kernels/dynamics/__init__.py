"""The integrator and its derivatives."""
