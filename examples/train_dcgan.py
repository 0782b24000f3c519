"""Train the DCGAN with your own Trainer, callback and losses, then sample from it."""

import lightning
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import Tensor

import recon
from recon.data import PatchDataModule
from recon.modules import DCGANModule, to_model


def hinge_for_discriminator(real: Tensor, generated: Tensor) -> Tensor:
    return (1 - real).relu().mean() + (1 + generated).relu().mean()


def hinge_for_generator(generated: Tensor) -> Tensor:
    return -generated.mean()


class PrintErrors(lightning.Callback):
    def on_validation_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if not trainer.sanity_checking:
            print(f"step {trainer.global_step}: S2 error {trainer.callback_metrics['s2_error']:.1f} %")


def main() -> None:
    lightning.seed_everything(0)
    image = recon.read("example:section")
    data = PatchDataModule(image, patch=32, batch_size=16)
    module = DCGANModule(data, discriminator_loss=hinge_for_discriminator, generator_loss=hinge_for_generator)

    best = ModelCheckpoint(monitor=module.monitor)
    trainer = lightning.Trainer(max_steps=300, callbacks=[PrintErrors(), best], enable_progress_bar=False)
    trainer.fit(module, data)

    model = to_model(DCGANModule.load_from_checkpoint(best.best_model_path))
    model.save("dcgan.safetensors")
    print(recon.compare(image, model.sample(n=4)))


if __name__ == "__main__":
    main()
