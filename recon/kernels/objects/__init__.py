"""Packing objects, and the distances to them."""
