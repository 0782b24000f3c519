"""The two-stage reconstruction of Piasecki, Olchawa, Frączek and Bartecka (2020)."""

METHODS = {"clusters": "model:Clusters"}
