"""What a plan costs: the nominal terms, and each objective's value, gradient and back-offs."""
