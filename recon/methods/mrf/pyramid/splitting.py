"""Drawing one level: every mixed cell splits into children, front by front."""

from dataclasses import dataclass

import numpy as np

from recon.methods.mrf import fronts
from recon.methods.mrf.lattice import Lattice
from recon.methods.mrf.pyramid.canvas import Canvas
from recon.methods.mrf.pyramid.codebook import from_families
from recon.methods.mrf.pyramid.level import SPLIT, Level
from recon.methods.mrf.pyramid.weights import Weights


@dataclass(frozen=True)
class Splitter:
    """The level whose children have side 2**depth, with its trained network."""

    depth: int
    level: Level
    weights: Weights

    def split(self, parents: np.ndarray, canvas: Canvas, pull: np.ndarray | None = None) -> np.ndarray:
        """The grid of the children of `parents`. `pull` favours each phase."""
        level, put = self.level, canvas.engine.put
        cells, schedule = self._schedule(parents, canvas)
        lattice = Lattice.of(parents, level.unsplit, level.halo)
        lattice.values = put(lattice.values)
        weights = Weights(*map(put, self.weights))
        addresses, classes = put(lattice.addresses(cells)), put(parents[cells].astype(np.int64))
        seen, differences = put(level.offsets(lattice)), put(level.differences)
        shown, flag = (put(np.arange(level.phases + 1, level.channels)), put(np.array([level.phases])))
        flags = put(np.full((len(addresses), 1), SPLIT, np.int8))
        pull = np.zeros(level.phases) if pull is None else pull
        tilts = put(canvas.tilts(self.depth, cells, level.child_codes, pull, split=True))
        children = put(np.zeros((len(addresses), level.children), np.uint8))
        uniforms = put(canvas.rng.random((len(addresses), level.children), np.float32))

        def draw(rows: slice) -> None:
            features = lattice.read(addresses[rows], seen)
            tilt = tilts[rows] if len(tilts) > 1 else tilts
            children[rows] = drawn = weights.draw(features, classes[rows], tilt, uniforms[rows])
            gaps = differences[level.pairs(classes[rows], drawn)]
            lattice.write(addresses[rows], shown, gaps.reshape(len(drawn), -1))
            lattice.write(addresses[rows], flag, flags[rows])

        for front in schedule:
            if canvas.periodic:
                lattice.fill_halo("wrap")
            canvas.engine.run(draw, front)

        families = parents[..., None].repeat(level.children, axis=-1)  # Pure cells stay pure.
        families[cells] = canvas.engine.fetch(children)
        wanted = tuple(map(slice, canvas.grid_shape(self.depth)))
        return np.ascontiguousarray(from_families(families)[wanted])

    def _schedule(self, parents: np.ndarray, canvas: Canvas) -> tuple[tuple[np.ndarray, ...], list[slice]]:
        """The mixed cells in the order of drawing, and the fronts among them."""
        level = self.level
        cells = np.unravel_index(np.flatnonzero(parents >= level.phases), parents.shape)
        if level.is_top:  # Nothing above holds it together, so it is scanned.
            times = fronts.wavefront_times(cells, level.neighbours)
        else:
            torus = parents.shape if canvas.periodic else None
            times = fronts.colour_times(cells, level.reach + 1, torus)
        if canvas.known is not None:
            times += (times.max(initial=0) + 1) * ~canvas.is_known(self.depth, cells, level.phases)
        order, schedule = fronts.split(times)
        return tuple(index[order] for index in cells), schedule
