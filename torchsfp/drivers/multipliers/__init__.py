"""The method of multipliers on shifted sets, which `minimize` uses by default."""
