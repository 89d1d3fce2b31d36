"""`InteriorPoint`, and its parts."""
