"""Follow a descriptor's error while your own module trains: here, a denoiser of segmented images."""

import lightning
import torch
from torch import Tensor, nn
from torch.nn import functional

from recon.data import PatchBatch, PatchDataModule
from recon.evaluation.metrics import LinealPathError


def with_specks(masks: Tensor) -> Tensor:
    return torch.where(torch.rand_like(masks) < 0.1, 1 - masks, masks)


class Denoiser(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Conv2d(1, 8, 5, padding=2), nn.ReLU(), nn.Conv2d(8, 1, 3, padding=1))
        self.lineal_path_error = LinealPathError(max_lag=16)

    def training_step(self, batch: PatchBatch) -> Tensor:
        masks = (batch.patches[0][:, :1] > 0).float()  # The channel of the first phase.
        return functional.binary_cross_entropy_with_logits(self.network(with_specks(masks)), masks)

    def validation_step(self, batch: list[list[Tensor]]) -> None:
        masks = (batch[0][0] == 0).float()[None, None]
        self.lineal_path_error.update(self.network(with_specks(masks)).sigmoid(), masks)
        self.log("lineal_path_error", self.lineal_path_error, batch_size=1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.01)


def main() -> None:
    lightning.seed_everything(0)
    trainer = lightning.Trainer(max_epochs=2, enable_progress_bar=False)
    trainer.fit(Denoiser(), PatchDataModule("example:section"))
    print(f"The lineal path's error is {trainer.callback_metrics['lineal_path_error']:.1f} %.")


if __name__ == "__main__":
    main()
