"""The loops of `method=patterns`: counting 3×3 patterns, sweeping under their potentials, and grains."""
