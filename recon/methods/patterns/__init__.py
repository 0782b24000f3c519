"""3D from slices: packed grains for the large scale, then a maximum-entropy field on multi-point patterns."""

METHODS = {"patterns": "model:Patterns"}
