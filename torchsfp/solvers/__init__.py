"""One method a file. Each is configuration plus `init` and `step`; `solve` drives them."""
