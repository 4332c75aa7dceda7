"""What scans and ramps share because they take long: executors, checkpoints and progress."""
