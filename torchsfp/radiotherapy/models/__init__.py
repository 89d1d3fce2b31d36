"""Dose models and metrics: a user's own, those that come ready, and the doses that they give."""
