"""Markov random fields whose conditional distributions are learnt."""

METHODS = {
    "pyramid": "pyramid.model:Pyramid",
    "ssae": "paper.models:Ssae",
    "ssae_pyramid": "paper.models:SsaePyramid",
    "tree": "paper.models:Tree",
}
UPSCALERS = {"pyramid": "pyramid.upscaling:PyramidUpscaler"}
