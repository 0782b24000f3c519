"""Multiple-point statistics, the baseline of the upscalers."""

UPSCALERS = {"mps": "model:MultiPoint"}
