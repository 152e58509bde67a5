"""Checked, immutable descriptions of what to control."""
