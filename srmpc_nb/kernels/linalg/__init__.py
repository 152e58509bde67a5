"""Small dense matrices, and the one step of Riccati's recursion."""
