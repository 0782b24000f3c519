"""The biases that take the drift out of the trained levels, found on trial samples."""
