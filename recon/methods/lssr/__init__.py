"""Wang, Arns, Rahman and Arns's super-resolution by paired sparse dictionaries, and its baseline."""

UPSCALERS = {"lssr": "model:Lssr", "mps": "multipoint:MultiPoint"}
