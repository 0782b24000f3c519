"""The levels of an image, and the training of a network for each."""
