"""What wraps any model to give samples: checks, batches, steering, refining, tiles and files."""
