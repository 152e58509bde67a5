"""Other tools on the benchmark's problems, a module for each. None uses srmpc_nb."""
