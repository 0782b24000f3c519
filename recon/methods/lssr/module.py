"""The LightningModule that fine-tunes LSSR's dictionaries end to end."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torchmetrics.functional.image import peak_signal_noise_ratio

from recon import config, progress
from recon.data.pair import Pair
from recon.data.pair_patches import PairDataModule
from recon.errors import ReconError
from recon.methods.lssr.dictionaries import paired_dictionaries
from recon.methods.lssr.losses import squared_error
from recon.methods.lssr.networks import SparseUpscaler
from recon.methods.lssr.settings import LssrSettings
from recon.training.context import FitContext
from recon.training.module import CODE_ARGUMENTS, BaseModule, OptimizerFactory, SchedulerFactory
from recon.training.trainer import fit_module

CUBES_A_STEP = 700


class LSSRModule(BaseModule):
    """The upscaler of `method=lssr`: paired sparse dictionaries, fine-tuned end to end.

    Making one learns the dictionaries by K-SVD, which takes seconds to minutes. Training then lowers the
    error of the whole enlarged patch. It logs `loss`, and `validation_loss` and `psnr` (in dB) on fixed
    patches of the training pair.

    Parameters
    ----------
    data : PairDataModule
    network : torch.nn.Module, optional
        Maps coarse images (batch, *sides) to fine ones (batch, *factor × sides). Scans are enlarged in tiles
        with a margin of `cube − 1` coarse voxels and at least 3, so it should see no further than that.
    loss : callable
        Of the predicted and the true fine patches, without their rims. By default the mean squared error.
    optimizer : callable, optional
        From the parameters to an Optimizer. By default Adam.
    scheduler : callable, optional
        From the Optimizer to a scheduler that is stepped after each batch. By default the rate warms up for
        20 steps, and falls to zero over the Trainer's run.
    cube, atoms, sparsity, rounds, pairs, energy, components, residual, learning_rate
        See the keys of `method=lssr`.

    Examples
    --------
    >>> import lightning
    >>> from recon.modules import to_model
    >>> data = PairDataModule("example:section", factor=4)
    >>> module = LSSRModule(data, atoms=16, pairs=200, rounds=1)
    >>> lightning.Trainer(max_steps=2, barebones=True).fit(module, data)
    >>> to_model(module, data).upscale(data.pair.low).shape
    (384, 384)
    """

    monitor = "validation_loss"

    def __init__(
        self,
        data: PairDataModule | Mapping[str, Any],
        network: nn.Module | None = None,
        loss: Callable[[Tensor, Tensor], Tensor] = squared_error,
        optimizer: OptimizerFactory | None = None,
        scheduler: SchedulerFactory | None = None,
        *,
        cube: int = 4,
        atoms: int = 512,
        sparsity: int | None = None,
        rounds: int = 12,
        pairs: int = 30000,
        energy: float = 0.9,
        components: int = 320,
        residual: bool = True,
        learning_rate: float = 0.008,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=CODE_ARGUMENTS)
        self.settings = self.as_settings(config.method_settings(LssrSettings, "lssr", {}))
        self.has_custom_network = network is not None
        self.network = self._default_network(data) if network is None else network
        if not isinstance(data, Mapping):
            shapes = {name: list(value.shape) for name, value in self.network.state_dict().items()}
            data = {
                "factor": data.factor,
                "range": float(data.high.max() - data.high.min()),
                "shapes": shapes,
            }
        self.save_description(data)
        self.loss, self.optimizer_factory, self.scheduler_factory = loss, optimizer, scheduler

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        loss = self.loss(*self._predicted_and_true(batch))
        self.log_training({"loss": loss})
        return loss

    def validation_step(self, batch: list[Tensor], batch_idx: int) -> None:
        pair = self._predicted_and_true(batch)
        psnr = peak_signal_noise_ratio(*pair, data_range=self.hparams.data["range"])
        self.log_validation({"validation_loss": self.loss(*pair), "psnr": psnr.clamp(max=200)})

    def configure_optimizers(self) -> Any:
        return self.scheduled(
            (self.optimizer_factory or self._adam)(self.parameters()), self.scheduler_factory, hold=1
        )

    def _adam(self, parameters: Any) -> Optimizer:
        network, rate = self.network, self.settings.learning_rate
        if not isinstance(network, SparseUpscaler):
            return torch.optim.Adam(parameters, rate)
        # The coarse atoms have length 1, while the size of the other weights depends on the image.
        scale = float((network.linear if network.is_residual else network.fine).detach().std())
        return torch.optim.Adam(
            [
                {"params": [network.coarse], "lr": rate / 4},
                {"params": [network.fine, network.linear], "lr": rate * 10 * scale},
            ]
        )

    def _predicted_and_true(self, batch: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Without the patches' rims, which fewer cubes cover than cover any voxel of a whole scan."""
        low, high = batch
        rim = min(self.settings.cube // 2, (low.shape[-1] - 1) // 2) * self.hparams.data["factor"]
        inside: Any = (..., *[slice(rim, high.shape[-1] - rim)] * (low.ndim - 1))
        return self.network(low)[inside], high[inside]

    def _default_network(self, data: PairDataModule | Mapping[str, Any]) -> SparseUpscaler:
        settings = self.settings
        if isinstance(data, Mapping):  # The checkpoint has the weights.
            blank = {name: torch.zeros(shape) for name, shape in data["shapes"].items()}
            return SparseUpscaler(
                **blank, sparsity=settings.sparsity, factor=data["factor"], is_residual=settings.residual
            )
        if data.patch < settings.cube or settings.sparsity > min(
            settings.atoms, settings.cube**data.low.ndim
        ):
            raise ReconError(
                "method.cube must be at most the patch, and method.sparsity at most the atoms and a "
                "cube's voxels."
            )
        with progress.stage("dictionaries"):
            return paired_dictionaries(data, settings)


def train_upscaler(
    pair: Pair, settings: LssrSettings, context: FitContext
) -> tuple[LSSRModule, PairDataModule]:
    patch = min(2 * settings.cube + 1, *pair.low.shape)
    batch_size = max(1, CUBES_A_STEP // (patch - settings.cube + 1) ** pair.low.ndim)
    data = PairDataModule(pair, patch=patch, batch_size=batch_size, seed=context.seed)
    parts = context.parts.arguments("network", ndim=pair.low.ndim, factor=pair.factor)
    keys = settings.model_dump(exclude={"overlap", "steps", "macropore_shortfall"})
    module = LSSRModule(data, **parts, **keys)
    if settings.steps:
        fit_module(module, data, context, settings.steps)
    return module, data
