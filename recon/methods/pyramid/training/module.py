"""The LightningModule of one network of the pyramid."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch import Tensor, nn

from recon.data.neighbourhoods import NeighbourhoodDataModule
from recon.methods.mrf.module import MRFModule
from recon.methods.pyramid.training.events import Events
from recon.methods.pyramid.training.losses import negative_log_likelihood
from recon.methods.pyramid.training.networks import LevelNetwork
from recon.training.module import CODE_ARGUMENTS, OptimizerFactory, SchedulerFactory


class PyramidLevelModule(MRFModule):
    """One network of `method=pyramid`: it splits a level's cells into children, or redraws them in a sweep.

    It minimises −Σₖ ln p(childₖ | neighbourhood, children before k), and logs that in nats for each cell as
    `loss` and `held_out_loss`. A sweep's network has one "child": the cell itself.

    Parameters
    ----------
    data : NeighbourhoodDataModule
        One of those of `PyramidLevels`. Its `events.sizes` has the sizes that a network needs.
    network : torch.nn.Module, optional
        Maps `features` (cells, inputs) float32, `parents` (cells,), `views` (cells,) and `children`
        (cells, children), all three int64, to logits (cells, classes, children). The logits of child k must
        not depend on the children from k on. By default a residual MLP with the sizes below.
    loss : callable
        Of the logits and `children`, as `torch.nn.functional.cross_entropy` is.
    optimizer : callable, optional
        From the parameters to an Optimizer. By default Muon.
    scheduler : callable, optional
        From the Optimizer to a scheduler that is stepped after each batch. By default the rate warms up for
        20 steps, and falls to zero over the last two thirds of the Trainer's run.
    width, blocks, head_units : int
        Units in each layer, residual blocks, and units that draw each child.
    learning_rate, weight_decay : float
        Of the default optimiser.
    averaging : float
        The decay of the moving average of the weights, with which training ends. 0 keeps the latest.

    Examples
    --------
    >>> import lightning
    >>> from recon.modules import PyramidLevels, to_model
    >>> levels = PyramidLevels("example:section", levels=2, batch=64, calibration_rounds=0)
    >>> modules = []
    >>> for data in levels:
    ...     modules.append(PyramidLevelModule(data, width=16))
    ...     lightning.Trainer(max_steps=2, barebones=True).fit(modules[-1], data)
    >>> to_model(modules, levels).sample(1, 32)[0].shape
    (32, 32)
    """

    def __init__(
        self,
        data: NeighbourhoodDataModule[Events] | Mapping[str, Any],
        network: nn.Module | None = None,
        loss: Callable[[Tensor, Tensor], Tensor] = negative_log_likelihood,
        optimizer: OptimizerFactory | None = None,
        scheduler: SchedulerFactory | None = None,
        *,
        width: int = 64,
        blocks: int = 1,
        head_units: int = 16,
        learning_rate: float = 0.008,
        weight_decay: float = 0.05,
        averaging: float = 0.97,
    ) -> None:
        super().__init__(optimizer, scheduler)
        self.save_hyperparameters(ignore=CODE_ARGUMENTS)
        if not isinstance(data, Mapping):
            data = {"name": data.name, "sizes": data.events.sizes, "codes": data.events.codes.tolist()}
        self.save_description(data)
        self.has_custom_parts = network is not None or loss is not negative_log_likelihood
        if network is None:
            network = LevelNetwork(data["sizes"], np.array(data["codes"]), width, blocks, head_units)
        self.network, self.loss = network, loss

    def evaluate(self, batch: list[Tensor]) -> dict[str, Tensor]:
        return {"loss": self.loss(self.network(*batch), batch[-1])}
