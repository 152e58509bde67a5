"""Converge a plan in a record, before the first sample."""
