"""`recon segment`: how right it is from strokes, whether its doubt holds the truth, and how quick it is."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import folder_of, main, publish, run_once
from scipy import ndimage

import recon
from recon.image.examples import SANDSTONE, generated
from recon.image.strokes.painted import Strokes
from recon.image.strokes.trainer import StrokeTrainer

SHAPE, TRIALS = (384, 384), 5


def field(rng: np.random.Generator, width: float | tuple[float, ...], shape=SHAPE) -> np.ndarray:
    values = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), width)
    return values / values.std()


def painted(truth: np.ndarray, rng: np.random.Generator, depth: int = 3) -> np.ndarray:
    """Thin, wandering lines on a 2D image, which keep `depth` pixels from the walls as a person's do."""
    strokes = np.zeros_like(truth)
    for value in np.unique(truth):
        room = np.pad(ndimage.distance_transform_edt(truth == value)[2:-2, 2:-2], 2)
        is_free = room >= min(depth, np.quantile(room[room > 0], 0.8))
        for place in rng.permutation(np.argwhere(is_free))[:8].astype(float):
            angle = rng.uniform(0, 2 * np.pi)
            for turn in rng.normal(0, 0.3, 80):
                strokes[*place.round().astype(int)], angle = value, angle + turn
                ahead = place + np.array([np.cos(angle), np.sin(angle)])
                place, angle = (ahead, angle) if is_free[*ahead.round().astype(int)] else (place, angle + 1)
    return strokes


def micrographs(rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each with its true phases."""

    def blurred(values: np.ndarray, width: float) -> np.ndarray:
        return ndimage.gaussian_filter(values.astype(np.float32), width)

    phases = field(rng, 5) > 0.6
    yield "noisy", blurred(phases, 1.2) + 0.3 * field(rng, 0.5), phases
    phases = field(rng, 4) > 1.3
    yield "small inclusions", blurred(phases, 1.3) + 0.15 * field(rng, 0.7), phases
    phases = np.where(field(rng, 9) > 0.2, 2, field(rng, 6) > 0.5)
    greys = np.choose(phases, [0.1 + 0.08 * field(rng, 5), 0.25 + 0.25 * field(rng, 1), 0.8])
    yield "a mottled binder", blurred(greys, 0.7) + 0.05 * field(rng, 0.4), phases
    phases = field(rng, 8) > 0.5
    walls = 0.35 + 0.25 * field(rng, (5, 2)) + 0.5 * np.roll(blurred(~phases, 2), 4, axis=0)
    yield (
        "pores whose back walls show",
        blurred(np.where(phases, walls, 0.6), 0.8) + 0.04 * field(rng, 0.4),
        phases,
    )
    phases = field(rng, 20) > 0
    yield "fine and coarse texture", np.where(phases, field(rng, 0.6), field(rng, 1.8)), phases
    yield (
        "two directions of texture",
        np.where(phases, field(rng, (0.7, 2.5)), field(rng, (2.5, 0.7))),
        phases,
    )


def mean_iou(found: np.ndarray, truth: np.ndarray) -> float:
    pairs = ((found == value, truth == value) for value in np.unique(truth))
    return float(np.mean([(ours & theirs).sum() / (ours | theirs).sum() for ours, theirs in pairs]))


def random_forest(image: np.ndarray, strokes: np.ndarray) -> np.ndarray:
    from skimage import feature, future
    from sklearn.ensemble import RandomForestClassifier

    features = feature.multiscale_basic_features(image.astype(np.float32))
    forest = future.fit_segmenter(strokes, features, RandomForestClassifier(50, random_state=0))
    return future.predict_segmenter(features, forest)


def holds(found: recon.Microstructure, truth: np.ndarray, value: int) -> bool:
    """Whether the true fraction of `value` lies between the low and the high segmentation's."""
    ours, rival = found.where(value), found.provenance.doubt.rival().where(value)
    return bool((ours & rival).mean() <= (truth == value).mean() <= (ours | rival).mean())


def scored(image: np.ndarray, strokes: np.ndarray, truth: np.ndarray) -> list[float]:
    found = recon.segment(image, strokes, read={"outside": "none"})
    held = np.mean([holds(found, truth, value) for value in np.unique(truth)])
    return [mean_iou(np.asarray(found), truth), mean_iou(random_forest(image, strokes), truth), 100 * held]


def accuracy() -> None:
    folder, found = folder_of("RECON_DATA", "images") / "strokes", {}
    real = (
        np.asarray(recon.read(folder / f"{name}.tif", outside="none"))
        for name in ("image", "strokes", "reference")
    )
    found["a real micrograph of three phases"] = [scored(*real)]
    for rng in np.random.default_rng(1).spawn(TRIALS):
        for name, image, phases in micrographs(rng):
            truth = phases.astype(np.uint8) + 1
            found.setdefault(name, []).append(scored(image, painted(truth, rng), truth))
    rows = [
        [name, *map(str.format, ("{:.2f}", "{:.2f}", "{:.0f} %"), np.mean(each, axis=0))]
        for name, each in found.items()
    ]
    header = [
        "mean intersection over union",
        "recon",
        "a random forest on scikit-image's features",
        "fractions within the doubt",
    ]
    publish("segmenting", header, rows, measured=False)


def textures(side: int, rng: np.random.Generator, kind: str = "size") -> tuple[np.ndarray, ...]:
    """A volume of two textures with one mean grey, strokes on three of its slices, and the truth."""
    shape = (side,) * 3
    truth = (ndimage.zoom(field(rng, 4, (side // 4,) * 3), 4, order=1) > 0).astype(np.uint8) + 1
    other = field(rng, 1.8, shape) if kind == "size" else 2 * field(rng, 0.6, shape)
    image, strokes = np.where(truth == 1, field(rng, 0.6, shape), other), np.zeros_like(truth)
    for z in (side // 4, side // 2, 3 * side // 4):
        strokes[z] = painted(truth[z], rng, 5)
    return (128 + 15 * image).clip(0, 255).astype(np.uint8), strokes, truth


def in_volumes() -> None:
    rows = []
    for kind in ("size", "contrast"):
        cases = (textures(128, rng, kind) for rng in np.random.default_rng(2).spawn(3))
        right = [
            100 * np.mean(np.asarray(recon.segment(image, strokes)) == truth)
            for image, strokes, truth in cases
        ]
        rows.append([f"in {kind}", ", ".join(f"{share:.1f}" for share in right)])
    publish(
        "segmenting_volumes",
        ["two textures that differ", "voxels that are right in three 128³ (%)"],
        rows,
        measured=False,
    )


def thresholds() -> None:
    rows, rng = [], np.random.default_rng(3)
    for blur, noise in ((0.8, 0.05), (1.5, 0.05), (0.8, 0.2), (1.5, 0.2), (2.5, 0.1)):
        errors, held = [], []
        for fraction in np.linspace(0.6, 0.88, 8):
            truth = generated((64,) * 3, [fraction], **SANDSTONE)
            scan = ndimage.gaussian_filter(truth.astype(np.float32), blur) + noise * field(
                rng, 0.6, truth.shape
            )
            found = recon.segment(scan, read={"outside": "none", "phases": 2})
            errors.append(100 * abs(found.fractions[0] - 1 + fraction))
            held.append(holds(found, truth, 0))
        rows.append([blur, noise, f"{np.mean(errors):.1f}", f"{sum(held)} of {len(held)}"])
    header = [
        "blur (voxels)",
        "noise / contrast",
        "the porosity's mean error (points)",
        "true porosity within the range",
    ]
    publish("threshold_doubt", header, rows, measured=False)


def preview_seconds(shape: tuple[int, ...]) -> list[float]:
    """Of the first preview of a slice, and of the next after a further stroke."""
    rng, middle = np.random.default_rng(0), (shape[0] // 2,) * (len(shape) - 2)
    truth = (field(rng, 8, shape[-2:]) > 0).astype(np.uint8) + 1
    image = recon.Microstructure(60 * truth + rng.integers(0, 80, shape, np.uint8))
    trainer, labels, seconds = StrokeTrainer(image), np.zeros(shape, np.uint8), []
    window = (*(slice(at, at + 1) for at in middle), *(slice(0, side) for side in shape[-2:]))
    for _ in range(3):
        labels[middle] |= ndimage.grey_dilation(painted(truth, rng, 6), 5)
        start = time.perf_counter()
        trainer.preview(Strokes.of(recon.Microstructure(labels)), window)
        seconds.append(time.perf_counter() - start)
    return [seconds[0], max(seconds[1:])]


def speed() -> None:
    preview_seconds((256, 256))  # torch loads much on its first step.
    rows = [
        [f"{what} on {where}", seconds, ""]
        for where, shape in (
            ("a 1024² image", (1024, 1024)),
            ("a 1024² slice of a volume", (100, 1024, 1024)),
        )
        for what, seconds in zip(
            ("the first preview", "a new stroke to its preview"), preview_seconds(shape), strict=True
        )
    ]
    image, strokes, _ = textures(128, np.random.default_rng(0))
    with tempfile.TemporaryDirectory() as folder:
        scan = recon.write(Path(folder, "scan.tif"), np.tile(image, (4, 4, 4)))
        labels = recon.write(
            Path(folder, "strokes.tif"), np.tile(np.pad(strokes, [(192, 192), (0, 0), (0, 0)]), (1, 4, 4))
        )
        rows.append(
            ["`recon segment` of 512³ from strokes, whole", *run_once("segment", scan, f"labels={labels}")]
        )
    publish("segmenting_speed", ["", "seconds", "GiB"], rows)


if __name__ == "__main__":
    main(accuracy, in_volumes, thresholds, speed)
