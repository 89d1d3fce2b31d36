"""The methods of `minimize`, and the policy that chooses among methods and solvers."""
