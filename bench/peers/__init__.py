"""Other tools on the benchmark's problems."""
