"""The learning term E and its gradient."""
