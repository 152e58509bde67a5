"""File formats and their migrations."""
