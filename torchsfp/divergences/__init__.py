"""Bregman divergences and their projections."""
