"""`AugmentedLagrangian`, and its parts."""
