"""A neural Markov random field on each level of a fraction pyramid."""

METHODS = {"pyramid": "model:Pyramid"}
UPSCALERS = {"pyramid": "upscaling:PyramidUpscaler"}
