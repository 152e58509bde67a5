"""A model from a log alone."""
