"""Closed sets, each given by its Euclidean projection."""
