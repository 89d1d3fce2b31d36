"""One method a file. Each is configuration plus `init` and `step`; `loop.solve` drives them."""
