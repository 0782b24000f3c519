"""Generative adversarial networks: Mosser, Dubrule and Blunt's DCGAN, and Kench and Cooper's SliceGAN."""

METHODS = {"dcgan": "model:Dcgan", "slicegan": "model:SliceGan"}
