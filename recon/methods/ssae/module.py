"""The LightningModule of the SSAE+Softmax classifier, and the stages in which it is trained."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from recon.data.neighbourhoods import NeighbourhoodDataModule
from recon.errors import ReconError, unknown
from recon.methods.core.tensors import seeded
from recon.methods.mrf.module import MRFModule, fit_mrf
from recon.methods.ssae.events import Events
from recon.methods.ssae.losses import SparseAutoencoderLoss, cross_entropy
from recon.methods.ssae.networks import StackedAutoencoder
from recon.methods.ssae.settings import NetworkSettings
from recon.training.context import FitContext
from recon.training.module import CODE_ARGUMENTS, OptimizerFactory, SchedulerFactory

FINE_TUNING = "fine_tuning"


class SSAEModule(MRFModule):
    """The classifier of `method=ssae`, or of one level of `ssae_pyramid`: from a template to its centre.

    It logs `loss`, `held_out_loss` and `held_out_accuracy`. An autoencoder's stage logs
    `held_out_reconstruction` and `held_out_sparsity_penalty` in place of the accuracy.

    Parameters
    ----------
    data : NeighbourhoodDataModule
        One of those of `SSAELevels`. Its `events.sizes` has the sizes that a network needs.
    network : torch.nn.Module, optional
        Maps `features` (events, inputs) of zeros and ones, and the number of each event's symmetry `views`
        (events,), to logits (events, patterns). By default a stack of sigmoid layers. Give the `network`
        of the last stage to go on training it.
    loss : callable
        Of the logits and the true patterns (events,). By default the cross-entropy.
    optimizer, scheduler : callable, optional
        As for `PyramidLevelModule`.
    stage : str
        `fine_tuning` trains all layers. Greedy pretraining comes before it: `autoencoder_0`,
        `autoencoder_1` and so on train one layer each, and `softmax` the last.
    autoencoder_loss : callable, optional
        Of a layer's inputs, its units, the decoded inputs and its weights, to a dict with `loss`. By default
        |x − x̂|² + α Σⱼ KL(ρ ‖ ρ̂ⱼ) + β |W|², where ρ̂ⱼ is the mean activation of unit j.
    hidden : sequence of int
        The units of each layer.
    sparsity, sparsity_weight, autoencoder_decay : float
        ρ, α and β.
    learning_rate, weight_decay, averaging : float
        As for `PyramidLevelModule`.

    Examples
    --------
    >>> import lightning
    >>> from recon.modules import SSAELevels, to_model
    >>> levels = SSAELevels("example:section", radius=3, calibration_rounds=0)
    >>> (data,) = levels
    >>> module = SSAEModule(data, hidden=[20, 10])
    >>> lightning.Trainer(max_steps=2, barebones=True).fit(module, data)
    >>> to_model(module, levels).sample(1, 32)[0].shape
    (32, 32)
    """

    def __init__(
        self,
        data: NeighbourhoodDataModule[Events] | Mapping[str, Any],
        network: nn.Module | None = None,
        loss: Callable[[Tensor, Tensor], Tensor] = cross_entropy,
        optimizer: OptimizerFactory | None = None,
        scheduler: SchedulerFactory | None = None,
        *,
        stage: str = FINE_TUNING,
        autoencoder_loss: Callable[[Tensor, Tensor, Tensor, Tensor], dict[str, Tensor]] | None = None,
        hidden: Sequence[int] = (140, 80),
        sparsity: float = 0.2,
        sparsity_weight: float = 0.1,
        autoencoder_decay: float = 0.0001,
        learning_rate: float = 0.02,
        weight_decay: float = 0.05,
        averaging: float = 0.97,
    ) -> None:
        super().__init__(optimizer, scheduler)
        self.save_hyperparameters(ignore=CODE_ARGUMENTS)
        described: Any = (
            data if isinstance(data, Mapping) else {"name": data.name, "sizes": data.events.sizes}
        )
        self.save_description(described)
        if network is None:
            sizes = described["sizes"]
            mean = torch.zeros(sizes["inputs"]) if isinstance(data, Mapping) else _mean_input(data.events)
            network = StackedAutoencoder([sizes["inputs"], *hidden, sizes["patterns"]], mean, sizes["views"])
        self.network, self.loss = network, loss
        self.autoencoder_loss = autoencoder_loss or SparseAutoencoderLoss(
            sparsity, sparsity_weight, autoencoder_decay
        )
        self.encoder_depth: int | None = None  # Of the layer that is being pretrained.
        if isinstance(network, StackedAutoencoder):
            self._enter(stage, network)
        elif stage != FINE_TUNING:
            raise ReconError(f"stage={stage} pretrains the default network. Leave it out for your own.")

    def _enter(self, stage: str, network: StackedAutoencoder) -> None:
        """Freeze the layers that `stage` does not train."""
        hidden = self.hparams["hidden"] = [layer.out_features for layer in network.layers[:-1]]
        if stage not in (stages := training_stages(len(hidden))):
            raise unknown("stage", stage, stages)
        depth = stages.index(stage)
        network.requires_grad_(stage == FINE_TUNING)
        network.layers[depth : depth + 1].requires_grad_(True)
        if depth < len(hidden):
            self.encoder_depth = depth
            self.decoder_bias = nn.Parameter(torch.zeros(network.layers[depth].in_features))

    def evaluate(self, batch: list[Tensor]) -> dict[str, Tensor]:
        features, views, patterns = batch
        if (depth := self.encoder_depth) is None:
            logits = self.network(features, views)
            return {
                "loss": self.loss(logits, patterns),
                "accuracy": (logits.argmax(1) == patterns).float().mean(),
            }
        network: Any = self.network
        inputs, code = (network.encode(features, views, depth + k) for k in (0, 1))
        weight = network.layers[depth].weight  # The decoder has the encoder's weights, transposed.
        return self.autoencoder_loss(inputs, code, torch.sigmoid(code @ weight + self.decoder_bias), weight)


def training_stages(layers: int) -> list[str]:
    return [*(f"autoencoder_{depth}" for depth in range(layers)), "softmax", FINE_TUNING]


def train_classifier(name: str, events: Events, settings: NetworkSettings, context: FitContext) -> Any:
    """Greedy pretraining of each autoencoder, then the softmax layer, then all layers together."""
    data = NeighbourhoodDataModule(events, settings.batch, name=name, seed=context.seed)
    with seeded(context.seed):
        parts = context.parts.arguments(name, **events.sizes)
    network = parts.pop("network", None)
    keys = {"hidden", "sparsity", "sparsity_weight", "autoencoder_decay", "learning_rate", "weight_decay"}
    for stage in (
        training_stages(len(settings.hidden)) if settings.pretrain and network is None else [FINE_TUNING]
    ):
        with seeded(context.seed):
            module = SSAEModule(data, network, stage=stage, **parts, **settings.model_dump(include=keys))
        steps = settings.steps if stage == FINE_TUNING else max(1, settings.steps // 10)
        fit_mrf(module, data, context, steps, f"{name}_{stage}", f"{name}, {stage}".replace("_", " "))
        network = module.network
    return network


def _mean_input(events: Events) -> Tensor:
    return torch.from_numpy(events.batch(events.training, 4096, np.random.default_rng(0))[0].mean(axis=0))
