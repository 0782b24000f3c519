"""The LightningModules behind the trained methods, for your own Trainer. docs/framework.md is the guide.

Each takes its DataModule as its first argument, and its networks, losses and optimiser as further ones.
A checkpoint holds no code, so give any of your own to `load_from_checkpoint` again.
"""

from collections.abc import Sequence
from typing import Any, overload

from recon.config import Settings
from recon.data.pair_patches import PairDataModule
from recon.data.patches import PatchDataModule
from recon.errors import ReconError
from recon.methods import Model, Upscaler
from recon.methods.flow.model import Flow
from recon.methods.flow.module import FlowModule
from recon.methods.flow.paths import LinearPath
from recon.methods.flow.samplers import AdamsBashforth, Ancestral, Sampler
from recon.methods.flow.stages import FlowBatch, FlowStages
from recon.methods.gan.model import Dcgan, SliceGan
from recon.methods.gan.module import DCGANModule, GANModule, SliceGANModule
from recon.methods.gan.networks import BaseGenerator
from recon.methods.lssr.model import Lssr
from recon.methods.lssr.module import LSSRModule
from recon.methods.pyramid.model import Pyramid
from recon.methods.pyramid.training.levels import PyramidLevels
from recon.methods.pyramid.training.module import PyramidLevelModule
from recon.methods.sampling.refining import with_curves
from recon.methods.ssae.levels import SSAELevels
from recon.methods.ssae.model import Ssae, SsaePyramid
from recon.methods.ssae.module import SSAEModule
from recon.resources import sharing_cores

__all__ = [
    "AdamsBashforth",
    "Ancestral",
    "BaseGenerator",
    "DCGANModule",
    "FlowBatch",
    "FlowModule",
    "FlowStages",
    "GANModule",
    "LSSRModule",
    "LinearPath",
    "PyramidLevelModule",
    "PyramidLevels",
    "SSAELevels",
    "SSAEModule",
    "Sampler",
    "SliceGANModule",
    "to_model",
]


@overload
def to_model(trained: GANModule, data: PatchDataModule | None = None) -> Model[Settings]: ...
@overload
def to_model(trained: Sequence[PyramidLevelModule], data: PyramidLevels) -> Model[Settings]: ...
@overload
def to_model(trained: Sequence[FlowModule], data: FlowStages) -> Model[Settings]: ...
@overload
def to_model(trained: SSAEModule | Sequence[SSAEModule], data: SSAELevels) -> Model[Settings]: ...
@overload
def to_model(trained: LSSRModule, data: PairDataModule) -> Upscaler[Settings]: ...


def to_model(trained: Any, data: Any = None) -> Model[Any] | Upscaler[Any]:
    """Turn trained modules into a model that samples and saves. It is calibrated as `recon.fit` calibrates.

    Parameters
    ----------
    trained : module, or a sequence with one for each of the levels' DataModules
        They are copied, and can be trained further.
    data : PatchDataModule, FlowStages, PyramidLevels, SSAELevels or PairDataModule
        What they were trained on. A GAN needs it only for `refine=`.

    Returns
    -------
    Model, or Upscaler for an LSSRModule
        If a network is of your own class, the model samples with it and saves its weights. To open that
        file, give `recon.load_model` a new network of the class.

    Examples
    --------
    >>> module = DCGANModule(PatchDataModule("example:section"), width=4, validation_side=64)
    >>> to_model(module)
    <dcgan model of 384×384 voxels with 2 values>
    """
    with sharing_cores():
        model = _joined(trained, data)
        return (
            with_curves(model, data.training_set) if isinstance(model, Model) and data is not None else model
        )


def _joined(trained: Any, data: Any) -> Model[Any] | Upscaler[Any]:
    modules = list(trained) if isinstance(trained, Sequence) else [trained]

    def are(kind: type) -> bool:
        return all(isinstance(module, kind) for module in modules)

    if isinstance(trained, GANModule) and isinstance(data, PatchDataModule | None):
        return (SliceGan if trained.by_slices else Dcgan).from_module(
            trained, data.training_set if data else None
        )
    if isinstance(trained, LSSRModule) and isinstance(data, PairDataModule):
        return Lssr.from_module(trained, data)
    if are(PyramidLevelModule) and isinstance(data, PyramidLevels):
        return Pyramid.from_modules(modules, data)
    if are(FlowModule) and isinstance(data, FlowStages):
        return Flow.from_modules(modules, data)
    if are(SSAEModule) and isinstance(data, SSAELevels):
        return (Ssae if data.method == "ssae" else SsaePyramid).from_modules(modules, data)
    raise ReconError(
        "to_model takes a GAN's module, an LSSRModule with its PairDataModule, or the FlowModules, "
        "PyramidLevelModules or SSAEModules with their stages or levels. "
        f"It got {type(trained).__name__} and {type(data).__name__}."
    )
