"""Flow matching in a cascade of small U-Nets, from a coarse field of distances down to the voxels."""

METHODS = {"flow": "model:Flow"}
UPSCALERS = {"flow": "upscaling:FlowUpscaler"}
