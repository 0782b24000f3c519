"""Judging images: descriptions, comparisons, metrics for training, and the report."""
