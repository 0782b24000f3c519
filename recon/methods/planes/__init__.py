"""The slices of a material, and their histograms of patterns."""
