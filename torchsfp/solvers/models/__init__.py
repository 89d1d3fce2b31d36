"""The quadratic model of the proximity at one point, and the ways to solve its linear system."""
