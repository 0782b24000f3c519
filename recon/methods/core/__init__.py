"""What every method is built on: the base classes, capabilities and the model file."""
