"""Maps from the unknowns to the vectors that sets constrain."""
