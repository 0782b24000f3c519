"""What was learnt from strokes: it segments any scan of the series, and is kept in a file."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon import progress
from recon.errors import ReconError, by, warn
from recon.image import blocks, scale
from recon.image.doubt import PLAUSIBLE
from recon.image.microstructure import Doubt, Microstructure, look_up
from recon.image.strokes.classifier import Classifier
from recon.image.strokes.features import Features, tiles
from recon.image.strokes.greys import Greys
from recon.image.thresholds import recorded
from recon.resources import require_memory, sharing_cores
from recon.storage import PathLike, require_absent
from recon.stored import model_file

KIND = "segmenter"
TEMPERATURE = 2.0  # Of the logits, for the doubt. Potts's energy has made the classifier too sure.


@dataclass(frozen=True, repr=False, eq=False)
class Segmenter:
    """What `recon.segment` has learnt from strokes. Give it to that function for another scan.

    Attributes
    ----------
    classes : ndarray of int
        The strokes' values.
    outside : int or None
        The class that is no specimen.

    Examples
    --------
    >>> import recon
    >>> strokes = np.zeros((384, 384), int)
    >>> strokes[100] = np.where(recon.read("example:section")[100], 2, 1)
    >>> path = recon.segment("example:section", strokes).segmenter.save("segmenter.safetensors")
    >>> Segmenter.load(path)
    <Segmenter of 2D images into the classes 1, 2>
    """

    classes: np.ndarray
    outside: int | None
    _ndim: int
    _voxel_size: tuple[float, ...] | None
    _takes_all: bool  # Whether the strokes reached into what reading would take for the outside.
    _greys: Greys
    _classifier: Classifier

    def save(self, path: PathLike, *, overwrite: bool = True) -> Path:
        """Write it as safetensors, whole or not at all. The file holds no voxel of the image."""
        if not overwrite:
            require_absent(path)
        header: dict[str, Any] = {
            "kind": KIND,
            "classes": self.classes,
            "outside": self.outside,
            "ndim": self._ndim,
        }
        header |= {"voxel_size": self._voxel_size, "takes_all": self._takes_all}
        weights = {name: each.numpy() for name, each in self._classifier._asdict().items()}
        model_file.write(path, header, weights | self._greys._asdict())
        return Path(path)

    @classmethod
    def load(cls, path: PathLike) -> "Segmenter":
        """Open one that was saved. Nothing in the file is executed."""
        if not (path := Path(path).expanduser()).is_file():
            raise ReconError(
                f"There is no segmenter {path}. `recon segment IMAGE labels=STROKES` writes one."
            )
        header, arrays = model_file.read(path)
        if header.get("kind") != KIND:
            raise ReconError(f"{path} is a model, and no segmenter. `recon segment` writes one of those.")
        return cls(
            np.array(header["classes"]),
            header["outside"],
            header["ndim"],
            header["voxel_size"] and tuple(header["voxel_size"]),
            header["takes_all"],
            Greys(*(arrays[name] for name in Greys._fields)),
            Classifier(*(torch.tensor(arrays[name]) for name in Classifier._fields)),
        )

    def __repr__(self) -> str:
        return f"<Segmenter of {self._ndim}D images into the classes {', '.join(map(str, self.classes))}>"

    def segmented(
        self,
        image: Microstructure,
        is_outside_given: bool,
        match_grey: bool | None = None,
        device: str = "cpu",
    ) -> Microstructure:
        """Tile by tile. `image` has been read with all of its channels."""
        self._check(image)
        greys = self._greys.for_scan(image, match_grey)
        dtype = np.min_scalar_type(self.classes[-1])
        require_memory(
            (2 * dtype.itemsize + 3) * image.size,
            f"Segmenting {by(image.shape)} voxels",
            "Take one part at a time, with read.region.",
        )
        values, rival = np.empty((2, *image.shape), dtype)
        doubt, whole = np.empty(image.shape, np.uint8), tiles(blocks.at_corner([0] * image.ndim, image.shape))
        progress.note_device(device)
        with progress.track("segment", len(whole)) as advance, sharing_cores():
            for done, tile in enumerate(whole, 1):
                features = Features(image, tile, greys, device)
                values[tile], rival[tile], doubt[tile] = self.of_tile(image, features, is_outside_given)
                advance(done)
        outside = self.outside or 0
        result = Microstructure(values, image.voxel_size, image.name, values != outside)
        result.provenance = image.provenance._replace(
            channels=(),
            is_probability=False,
            outside=None if result.inside is None else outside,
            doubt=Doubt(partial(Microstructure, doubt, image.voxel_size), partial(result.changed, rival)),
        )
        account = (
            f"is segmented into the classes {', '.join(map(str, self.classes))}, as learnt from strokes."
        )
        return recorded(result, image, account)

    def of_tile(self, image: Microstructure, features: Features, is_outside_given: bool) -> np.ndarray:
        """(3, *tile): each voxel's class, its rival and its doubt, as `Doubt` has them."""
        corner, outside = blocks.corner_of(features.tile), self.outside or 0
        found = np.empty((3, *blocks.sides_of(features.tile)), np.uint16)
        for slab, rows in features.slabs():
            part = found[:, *blocks.shifted(slab, -corner)]
            logits = self._classifier.to(rows.device).logits(rows)
            part[:] = _decided(logits).cpu().numpy().reshape(part.shape)
        found[:2] = look_up(self.classes.astype(np.uint16), found[:2])
        voxels = image.loaded(features.tile)
        if self._takes_all and not is_outside_given:
            voxels = Microstructure(voxels)  # Only NaN is outside.
        if voxels.inside is not None:
            found[:, ~voxels.inside] = [[outside], [outside], [0]]
        # The doubt of the specimen's outline is left out, so that all fractions are of one volume.
        np.copyto(found[1], found[0], where=(found[:2] == outside).any(axis=0))
        return found

    def _check(self, image: Microstructure) -> None:
        ours, theirs = (self._ndim, len(self._greys.mean)), (image.ndim, 1 + len(image.provenance.channels))
        if ours != theirs:
            kinds = ("{}D with {} channel(s)".format(*each) for each in (ours, theirs))
            raise ReconError(
                "The segmenter is for {}, and {name} is {}. Paint that.".format(*kinds, name=image.name)
            )
        if not scale.agree(self._voxel_size, image.voxel_size, 0.1):
            warn(
                f"{image.name} has voxels of {scale.in_words(image.voxel_size)}, and the segmenter has "
                f"learnt from those of {scale.in_words(self._voxel_size)}. Look at the result, or paint "
                "this scan."
            )


def _decided(logits: Tensor) -> Tensor:
    best, (first, second) = (each.T for each in logits.topk(2))
    doubt = (100 * torch.exp((best[1] - best[0]) / TEMPERATURE)).round_().long()
    return torch.stack([first, torch.where(doubt >= PLAUSIBLE, second, first), doubt]).byte()
