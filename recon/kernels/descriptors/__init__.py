"""Counting, labelling and distances, for the descriptors."""
