"""What users call: one solve, a series of them, and the ways of lowering an objective."""
