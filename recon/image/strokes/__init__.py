"""Segmenting an image from a few brush strokes."""
