"""Local-similarity statistic reconstruction (LSSR) by paired sparse dictionaries."""

UPSCALERS = {"lssr": "model:Lssr"}
