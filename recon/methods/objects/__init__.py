"""Models of objects, fitted by simulation or given by their numbers."""

METHODS = {"objects": "model:Objects"}
