"""`method=ssae`, `method=ssae_pyramid` and `method=tree`."""

from functools import partial
from typing import Any, ClassVar

import numpy as np

from recon import progress
from recon.methods.abilities import Ability
from recon.methods.fractions import match_fractions
from recon.methods.material import TrainingSet
from recon.methods.model import Arrays, Model, Workshop, prefixed, under
from recon.methods.mrf.engine import Engine, engine_for
from recon.methods.mrf.paper import classifiers
from recon.methods.mrf.paper.calibration import figures, levers, steer
from recon.methods.mrf.paper.design import design
from recon.methods.mrf.paper.events import Events, gaussian_pyramid
from recon.methods.mrf.paper.scanning import Scanner
from recon.methods.mrf.paper.settings import MultiLevelSettings, NetworkSettings, ScanSettings, TreeSettings
from recon.methods.mrf.paper.template import Template
from recon.methods.request import Request
from recon.methods.symmetry import symmetries_of
from recon.resources import single_threaded_blas

TRIAL_SIDE = {2: 1024, 3: 160}
FAR_MISS = 0.15  # Of a fraction, relatively. A poor fit cannot have the interface too, so that gives way.


class Ssae(Model[ScanSettings]):
    """The arrays are, for each level: its template, its classifier, and a tilt for each lever."""

    Settings: ClassVar[type[ScanSettings]] = NetworkSettings
    abilities = frozenset({Ability.MANY_PHASES, Ability.SEVERAL_IMAGES, Ability.EXACT_FRACTION})
    bytes_per_voxel = 24
    fit_classifier: Any = staticmethod(classifiers.fit_network)
    classifier: Any = staticmethod(classifiers.network_draw)

    @classmethod
    def learn(cls, data: TrainingSet, settings: ScanSettings, workshop: Workshop) -> Arrays:
        material, templates = data.material, design(data, settings)
        progress.log.info(
            "From the finest level up, blocks are %s wide and radii %s (method.block, method.radius).",
            [t.block for t in templates], [t.radius for t in templates],
        )  # fmt: skip
        rng, symmetries = np.random.default_rng(workshop.seed), symmetries_of(data.images)
        pyramid = gaussian_pyramid(data.images, material.fractions, len(templates))
        arrays: Arrays = {}
        for depth, (template, layers) in enumerate(zip(templates, pyramid, strict=True)):
            events = Events(template, layers, symmetries, rng)
            own = cls.fit_classifier(f"level_{depth}", events, settings, workshop)
            tilt = np.zeros(material.phases + (template.block > 1))  # One voxel has no interface.
            own |= {"template": template.to_array(), "tilt": tilt}
            arrays |= prefixed(f"level_{depth}/", own)
        real = [np.mean([figures(x.labels, material.phases) for x in layers], axis=0) for layers in pyramid]
        with progress.stage("calibrate"), single_threaded_blas():
            cls("", settings, material, arrays)._calibrate(real, rng)
        return arrays

    def draw(self, request: Request, index: int) -> np.ndarray:
        rng, engine, grid = request.rng(index), self._engine(request.device), None
        with single_threaded_blas():
            for depth in reversed(range(self._levels)):
                grid = self._draw_level(depth, request.shape, grid, rng, engine)
        labels = np.ascontiguousarray(self._inside(np.asarray(grid), 0, request.shape))
        if request.fractions is not None:
            match_fractions(labels, request.fractions, rng)
        return labels

    def _engine(self, device: str) -> Engine:
        return engine_for(device)

    @property
    def _levels(self) -> int:
        return sum(name.endswith("/template") for name in self.arrays)

    def _template(self, depth: int) -> Template:
        return Template.from_array(self.arrays[f"level_{depth}/template"])

    def _margin(self, depth: int) -> int:
        """What is cut from each side of a level's grid, since the frame spoils it."""
        finer = self._margin(depth - 1) // 2 if depth else 0
        return max(self._template(depth).reach // 2 * 2 + 2, finer + finer % 2)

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
        template, own, margin = (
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
        draw = self.classifier(own, levers(template)[:, : len(own["tilt"])] @ own["tilt"], engine)
        # Below the top, the coarser level gives the frame, and one pass is enough.
        passes = self.settings.passes if above is None else 1
        scanner = Scanner(template, draw, engine)
        return scanner.reconstruct(size, above, self.material.fractions, self.settings.boundary, passes, rng)

    def _calibrate(self, real: list[np.ndarray], rng: np.random.Generator) -> None:
        """Tilt the odds, level by level, until trial samples have the `real` figures of that level."""
        material, rounds = self.material, self.settings.calibration_rounds
        side = min(TRIAL_SIDE[material.ndim], 4 * max(material.shape))

        def trial(depth: int, shape: tuple[int, ...], above: np.ndarray | None, seed: int) -> np.ndarray:
            grid = self._draw_level(depth, shape, above, np.random.default_rng(seed), Engine())
            return figures(self._inside(grid, depth, shape), material.phases)

        def coarser(depth: int, shape: tuple[int, ...]) -> np.ndarray | None:
            grid = None
            for level in reversed(range(depth + 1, self._levels)):
                grid = self._draw_level(level, shape, grid, rng, Engine())
            return grid

        for depth in reversed(range(self._levels if rounds else 0)):
            is_top = depth == self._levels - 1
            shape = (side * (2 if is_top and depth else 1),) * material.ndim
            above, wanted = coarser(depth, shape), real[depth]
            if above is not None:  # The parents' luck is not to be corrected.
                parents = self._inside(above, depth + 1, shape)
                wanted = wanted + figures(parents, material.phases) - real[depth + 1]
            measure = partial(trial, depth, shape, above)
            steps = rounds if is_top else rounds // 4 + 1
            tilt = self.arrays[f"level_{depth}/tilt"]
            if np.abs(steer(tilt, measure, wanted, steps, rng)[: material.phases]).max() > FAR_MISS:
                steer(tilt[: material.phases], measure, wanted, steps, rng)


class SsaePyramid(Ssae):
    Settings = MultiLevelSettings


class Tree(Ssae):
    Settings = TreeSettings
    fit_classifier = staticmethod(classifiers.fit_tree)
    classifier = staticmethod(classifiers.tree_draw)

    def _engine(self, device: str) -> Engine:
        return Engine()  # Walking a tree suits the CPU.
