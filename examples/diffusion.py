"""A diffusion model of one's own. From this folder: recon run example:section method=diffusion:Diffusion"""

import lightning
import numpy as np
import torch
from torch import Tensor, nn

from recon import data, methods, training


class Denoiser(lightning.LightningModule):
    def __init__(self, material: methods.Material, width: int) -> None:
        super().__init__()
        conv = nn.Conv2d if material.ndim == 2 else nn.Conv3d
        self.first, self.last = conv(material.phases + 1, width, 1), conv(width, material.phases, 1)
        self.layers = nn.ModuleList(conv(width, width, 3, 1, gap, gap) for gap in (1, 2, 4, 8, 4, 2, 1))

    def logits(self, x: Tensor, time: Tensor) -> Tensor:
        hidden = self.first(torch.cat([x, time.expand_as(x[:, :1])], 1))
        for layer in self.layers:
            hidden = hidden + layer(nn.functional.silu(hidden))
        return self.last.forward(hidden)

    def training_step(self, batch: data.PatchBatch) -> Tensor:
        (x,) = batch.patches  # One-hot, as -1 and 1. The phases are predicted from a mix of that and noise.
        time = torch.rand(len(x), *[1] * (x.ndim - 1), device=self.device) ** 2
        loss = nn.functional.cross_entropy(self.logits(torch.randn_like(x).lerp(x, time), time), (x + 1) / 2)
        self.log("loss", loss)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 1e-3)


class Keys(methods.Settings):
    width: int = 24
    steps: int = 1000
    sampling_steps: int = 32


class Diffusion(methods.Model[Keys]):
    Settings, sampling_keys = Keys, frozenset({"sampling_steps"})

    @classmethod
    def learn(cls, images: methods.TrainingSet, keys: Keys, context: methods.FitContext) -> methods.Arrays:
        network = Denoiser(images.material, keys.width)
        training.fit_module(network, data.PatchDataModule(images, seed=context.seed), context, keys.steps)
        return {name: weights.numpy() for name, weights in network.state_dict().items()}

    @torch.no_grad()
    def draw(self, spec: methods.SampleSpec, index: int) -> np.ndarray:
        x, steps = torch.randn(1, self.material.phases, *spec.shape), self.settings.sampling_steps
        network, x = Denoiser(self.material, self.settings.width).to(spec.device), x.to(spec.device)
        network.load_state_dict({name: torch.tensor(weights) for name, weights in self.arrays.items()})
        for step in range(steps):
            x = x.lerp(2 * network.logits(x, x.new_tensor(step / steps)).softmax(1) - 1, 1 / (steps - step))
        return x[0].argmax(0).byte().cpu().numpy()
