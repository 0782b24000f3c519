"""`method=ssae`, `method=ssae_pyramid` and `method=tree`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from recon import progress
from recon.data.training_set import TrainingSet
from recon.methods.core.arrays import Arrays, prefixed, under
from recon.methods.core.capabilities import Capability
from recon.methods.core.fractions import match_fractions
from recon.methods.core.model import Model
from recon.methods.core.sample_spec import SampleSpec
from recon.methods.mrf.engine import Engine, engine_for
from recon.methods.ssae import classifiers
from recon.methods.ssae.calibration import bias_features, fit_biases, metrics
from recon.methods.ssae.levels import Levels, SSAELevels
from recon.methods.ssae.scanning import Scanner
from recon.methods.ssae.settings import MultiLevelSettings, NetworkSettings, ScanSettings, TreeSettings
from recon.methods.ssae.template import Template
from recon.resources import single_threaded_blas
from recon.training.context import FitContext

if TYPE_CHECKING:
    from recon.methods.ssae.module import SSAEModule

TRIAL_SIDE = {2: 1024, 3: 160}
# If calibration misses a fraction by more than this share, it gives up fitting the interface.
FAR_MISS = 0.15


class Ssae(Model[ScanSettings]):
    """The arrays are, for each level: its template, its classifier, and its logit biases (`tilt`)."""

    Settings: ClassVar[type[ScanSettings]] = NetworkSettings
    capabilities = frozenset({Capability.MANY_PHASES, Capability.SEVERAL_IMAGES, Capability.EXACT_FRACTION})
    bytes_per_voxel = 24
    device_bytes_per_voxel = 16
    fit_classifier: Any = staticmethod(classifiers.fit_network)
    classifier: Any = staticmethod(classifiers.network_draw)

    @classmethod
    def learn(cls, data: TrainingSet, settings: ScanSettings, context: FitContext) -> Arrays:
        levels = Levels(data, settings, context.seed)
        progress.log.info(
            "From the finest level up, blocks are %s wide and radii %s (method.block, method.radius).",
            [t.block for t in levels.templates], [t.radius for t in levels.templates],
        )  # fmt: skip
        fitted = {
            name: cls.fit_classifier(name, levels.events(depth), settings, context)
            for depth, name in enumerate(levels.names)
        }
        return cls._calibrated(levels, fitted, context.parts.networks, context.device)

    @classmethod
    def from_modules(cls, modules: "Sequence[SSAEModule]", levels: SSAELevels) -> Self:
        from recon.methods.core.tensors import custom_arrays
        from recon.methods.mrf.module import trained_networks
        from recon.methods.ssae.networks import StackedAutoencoder

        networks = trained_networks(modules, levels.names)
        for module in modules:
            levels.require_fit(**module.hparams.data)
        fitted = {name: n.export() for name, n in networks.items() if type(n) is StackedAutoencoder}
        custom = {name: network for name, network in networks.items() if name not in fitted}
        arrays = cls._calibrated(levels, fitted, custom, str(modules[0].device)) | custom_arrays(custom)
        settings = modules[0].as_settings(levels.settings)
        return cls(levels.method, settings, levels.training_set.material, arrays).attach(custom)

    @classmethod
    def _calibrated(
        cls, levels: Levels, fitted: Mapping[str, Arrays], custom: Mapping[str, Any], device: str
    ) -> Arrays:
        """The model's arrays, from those of each level's classifier or from the user's own networks."""
        material = levels.training_set.material
        model = cls("", levels.settings, material, {})
        model.networks = custom
        for name, template in zip(levels.names, levels.templates, strict=True):
            biases = np.zeros(material.phases + (template.block > 1))  # One voxel has no interface.
            entries = fitted.get(name, {}) | {"template": template.to_array(), "tilt": biases}
            model.arrays |= prefixed(f"{name}/", entries)
        real = [
            np.mean([metrics(x.labels, material.phases) for x in layers], axis=0) for layers in levels.pyramid
        ]
        with progress.stage("calibrate"), single_threaded_blas():
            model._calibrate(real, levels.rng, model._engine(device))
        return model.arrays

    def fitted(self) -> set[str]:
        return {"fraction", "surface"} if self.settings.calibration_rounds else set()

    def draw(self, spec: SampleSpec, index: int) -> np.ndarray:
        rng, engine, grid = spec.rng(index), self._engine(spec.device), None
        with single_threaded_blas():
            for depth in reversed(range(self._levels)):
                grid = self._draw_level(depth, spec.shape, grid, rng, engine)
        labels = np.ascontiguousarray(self._inside(np.asarray(grid), 0, spec.shape))
        if spec.fractions is not None:
            match_fractions(labels, spec.fractions, rng)
        return labels

    def _engine(self, device: str) -> Engine:
        return engine_for(device)

    @property
    def _levels(self) -> int:
        return sum(name.endswith("/template") for name in self.arrays)

    def _template(self, depth: int) -> Template:
        return Template.from_array(self.arrays[f"level_{depth}/template"])

    def _margin(self, depth: int) -> int:
        """What is cut from each side of a level's grid, since cells near the frame are atypical."""
        finer = self._margin(depth - 1) // 2 if depth else 0
        template = self._template(depth)
        return max(
            (template.radius if template.parent_block else template.reach) // 2 * 2 + 2, finer + finer % 2
        )

    def _inside(self, grid: np.ndarray, depth: int, shape: tuple[int, ...], margin: int = 0) -> np.ndarray:
        """The part of a level's grid that covers `shape`, and `margin` cells around it."""
        start = self._margin(depth) - margin
        return grid[tuple(slice(start, start + -(-side >> depth) + 2 * margin) for side in shape)]

    def _draw_level(
        self,
        depth: int,
        shape: tuple[int, ...],
        above: np.ndarray | None,
        rng: np.random.Generator,
        engine: Engine,
    ) -> np.ndarray:
        template, entries, margin = (
            self._template(depth),
            under(f"level_{depth}/", self.arrays),
            self._margin(depth),
        )
        if above is None:
            sides = [-(-side >> depth) + 2 * margin for side in shape]
            size = tuple(side + -side % template.block for side in sides)
        else:
            above = self._inside(above, depth + 1, shape, margin // 2)
            size = tuple(2 * side for side in above.shape)
        logit_bias = bias_features(template)[:, : len(entries["tilt"])] @ entries["tilt"]
        if f"level_{depth}" in self.networks:
            draw = classifiers.custom_draw(self.networks[f"level_{depth}"], logit_bias, engine)
        else:
            draw = self.classifier(entries, logit_bias, engine)
        # Below the top, the coarser level gives the frame, and one pass is enough.
        passes = self.settings.passes if above is None else 1
        scanner = Scanner(template, draw, engine)
        return scanner.reconstruct(size, above, self.material.fractions, self.settings.boundary, passes, rng)

    def _calibrate(self, real: list[np.ndarray], rng: np.random.Generator, engine: Engine) -> None:
        """Bias the logits, level by level, until trial samples have the `real` metrics of that level."""
        material, rounds = self.material, self.settings.calibration_rounds
        side = min(TRIAL_SIDE[material.ndim], 4 * max(material.shape))

        def trial(depth: int, shape: tuple[int, ...], above: np.ndarray | None, seed: int) -> np.ndarray:
            grid = self._draw_level(depth, shape, above, np.random.default_rng(seed), engine)
            return metrics(self._inside(grid, depth, shape), material.phases)

        def coarser(depth: int, shape: tuple[int, ...]) -> np.ndarray | None:
            grid = None
            for level in reversed(range(depth + 1, self._levels)):
                grid = self._draw_level(level, shape, grid, rng, engine)
            return grid

        for depth in reversed(range(self._levels if rounds else 0)):
            is_top = depth == self._levels - 1
            shape = (side * (2 if is_top and depth else 1),) * material.ndim
            above, wanted = coarser(depth, shape), real[depth]
            if above is not None:  # The parents' chance deviation is not this level's to correct.
                parents = self._inside(above, depth + 1, shape)
                wanted = wanted + metrics(parents, material.phases) - real[depth + 1]
            measure = partial(trial, depth, shape, above)
            steps = rounds if is_top else rounds // 4 + 1
            logit_bias = self.arrays[f"level_{depth}/tilt"]
            if (
                np.abs(fit_biases(logit_bias, measure, wanted, steps, rng)[: material.phases]).max()
                > FAR_MISS
            ):
                fit_biases(logit_bias[: material.phases], measure, wanted, steps, rng)


class SsaePyramid(Ssae):
    Settings = MultiLevelSettings


class Tree(Ssae):
    Settings = TreeSettings
    trains_networks = False
    fit_classifier = staticmethod(classifiers.fit_tree)
    classifier = staticmethod(classifiers.tree_draw)

    def _engine(self, device: str) -> Engine:
        return Engine()  # Walking a tree suits the CPU.
