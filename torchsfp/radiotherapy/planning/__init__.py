"""From goals to a sequence of problems for the library's solvers."""
