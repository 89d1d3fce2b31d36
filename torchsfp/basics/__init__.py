"""Input checks, batching, modules with a batch axis, and atomic files."""
