"""Logs of a real plant."""
