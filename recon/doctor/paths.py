"""Every piece of work that a GPU can take over, with its twin on the CPU."""

import numpy as np
import torch

from recon import mechanics
from recon.data.device import DevicePatches
from recon.data.symmetry import all_symmetries
from recon.evaluation import catalogue
from recon.kernels.patterns import volume
from recon.kernels.twins import Twins, porous_cube
from recon.methods.anneal import device as annealing
from recon.methods.core.tensors import seeded
from recon.methods.gan.grains import GrainGenerator, TextureDiscriminator
from recon.methods.lssr.coding import sparse_code
from recon.methods.mrf.engine import engine_for
from recon.methods.pyramid.sampling import engines as pyramid
from recon.methods.ssae.classifiers import network_draw
from recon.transport.diffusion import KERNELS as DIFFUSION
from recon.transport.flow import KERNELS as FLOWS


def _elasticity(device: str, side: int) -> list[np.ndarray]:
    image, moduli = porous_cube(min(side, 48)), [[2, 1], [37, 44]]
    return [
        mechanics.elasticity(image, moduli, periodic=is_periodic, device=device).stiffness
        for is_periodic in (True, False)
    ]


def _ssae(device: str, side: int) -> list[np.ndarray]:
    rng, engine = np.random.default_rng(0), engine_for(device)
    shapes = {"weight_0": (32, 64), "bias_0": (32,), "weight_1": (16, 32), "bias_1": (16,)}
    draw = network_draw(
        {name: rng.standard_normal(shape, np.float32) for name, shape in shapes.items()}, np.zeros(16), engine
    )
    return [
        engine.fetch(draw(*(engine.put(rng.random(shape, np.float32)) for shape in ((side**3, 64), side**3))))
    ]


def _pursuit(device: str, side: int) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    atoms, signals = (
        torch.tensor(rng.standard_normal((rows, 27), np.float32), device=device) for rows in (64, side**2)
    )
    return [sparse_code(signals, torch.nn.functional.normalize(atoms), 3)[1].cpu().numpy()]


def _patches(device: str, side: int) -> list[np.ndarray]:
    patches = DevicePatches([porous_cube(side)], all_symmetries(3), side // 2, torch.device(device))
    views = torch.arange(48, device=device)
    return [patches.cut(0 * views, (views % (side // 2))[:, None].expand(-1, 3), views).byte().cpu().numpy()]


def _gan(device: str, side: int) -> list[np.ndarray]:
    """A volume, and the gradient of the discriminator's verdict on it."""
    with seeded(0):
        generator, discriminator = GrainGenerator(8, 8, 2, [1, -1]).eval(), TextureDiscriminator(2, 8)
        field = torch.randn(1, 8, *[generator.latent_side(side)] * 3)
    logits = generator.to(device)(field.to(device))
    discriminator.to(device)(logits).sum().backward()
    return [logits.detach().cpu().numpy(), generator.entry.grad.cpu().numpy()]  # type: ignore[union-attr]


WITH_CUPY = [
    pyramid.KERNELS,
    annealing.KERNELS,
    volume.KERNELS,
    *catalogue.KERNELS.values(),
    DIFFUSION,
    *FLOWS.values(),
]
WITH_TORCH = [
    pyramid.IN_TORCH,
    Twins("the SSAE's draws", _ssae, outliers=0.01),
    Twins("LSSR's pursuit", _pursuit, tolerance=1e-3, outliers=0.02),
    Twins("training patches", _patches),
    Twins(
        "the GAN, forward and back", _gan, tolerance=0.02, outliers=0.01
    ),  # A GPU convolves with fewer digits.
    Twins("elasticity", _elasticity, tolerance=2e-3),
]
