"""What the `torchsfp` command does once its arguments are read."""
