"""What watches a solve: TensorBoard, the progress bar and checkpoints."""
