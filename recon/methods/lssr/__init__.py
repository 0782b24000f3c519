"""Local-similarity statistic reconstruction (LSSR) by paired sparse dictionaries, and its baseline."""

UPSCALERS = {"lssr": "model:Lssr", "mps": "multipoint:MultiPoint"}
