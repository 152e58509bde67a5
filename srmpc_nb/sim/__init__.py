"""Closed-loop simulation, and what is built on it."""
