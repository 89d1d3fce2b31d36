"""Jacobians and Hessians from autograd: patterns, colours, checks and fallbacks."""
