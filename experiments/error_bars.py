"""How often error bars hold the truth, and how often two groups are told apart."""

import warnings

import numpy as np
from harness import main, publish
from scipy import ndimage, special

import recon

IMAGES, TRIALS = 200, 200


def field(shape: tuple[int, ...], fraction: float, length: float, rng: np.random.Generator) -> np.ndarray:
    """A Gaussian field, cut at a fixed level, so that its fraction scatters. It does not tile."""
    margin = round(4 * length)
    smooth = ndimage.gaussian_filter(rng.normal(size=np.add(shape, 2 * margin)), length)
    deviation = (2 * np.sqrt(np.pi) * length) ** (-len(shape) / 2)
    return (smooth[(slice(margin, -margin),) * len(shape)] < deviation * special.ndtri(fraction)).view(
        np.uint8
    )


def discs(shape: tuple[int, ...], fraction: float, radius: float, rng: np.random.Generator) -> np.ndarray:
    """What lies between discs or spheres that overlap at random."""
    margin, size = round(radius) + 1, np.pi * radius**2 * (1 if len(shape) == 2 else 4 * radius / 3)
    is_free = rng.random(np.add(shape, 2 * margin)) > -np.log(fraction) / size
    return (ndimage.distance_transform_edt(is_free)[(slice(margin, -margin),) * len(shape)] > radius).view(
        np.uint8
    )


MATERIALS = {
    "a Gaussian field of 256², 70 % pores": lambda rng: field((256, 256), 0.7, 2, rng),
    "a coarser one of 128², 75 % pores": lambda rng: field((128, 128), 0.75, 3, rng),
    "discs in 256², 70 % pores": lambda rng: discs((256, 256), 0.7, 4, rng),
    "a Gaussian field of 48³, 40 % pores": lambda rng: field((48, 48, 48), 0.4, 1.5, rng),
    "spheres in 64³, 30 % pores": lambda rng: discs((64, 64, 64), 0.3, 4, rng),
}


def coverage() -> None:
    rows, names = [], ["fraction", "surface", "tortuosity"]
    for name, make in MATERIALS.items():
        rng = np.random.default_rng(0)
        tables = [recon.properties(make(rng), phase=1, axes="x").to_dataframe() for _ in range(IMAGES)]
        wholes = [table[table.window.isna()].set_index("quantity").loc[names] for table in tables]
        value, low, high = (np.array([whole[key] for whole in wholes]) for key in ("value", "low", "high"))
        mean = np.nanmean(value, axis=0)
        rows.append([name, *100 * np.mean((low <= mean) & ~(high < mean), axis=0)])
    publish(
        "coverage", [f"{IMAGES} images: intervals that hold their mean (%)", *names], rows, measured=False
    )


def groups() -> None:
    def verdict(surface: float, scatter: float, rng: np.random.Generator) -> dict[str, dict[str, object]]:
        first, second = (
            [field((192, 192), 0.3, length * np.exp(scatter * rng.normal()), rng) for _ in range(6)]
            for length in (3, 3 / surface)
        )
        return recon.compare(first, second, phase=1, groups=True, windows=0).verdict

    rows = []
    for name, scatter in (("alike", 0), ("each with features of its own size, ± 5 %", 0.05)):
        rng = np.random.default_rng(0)
        alarms = [
            any(f["verdict"] == "differs" for f in verdict(1, scatter, rng).values()) for _ in range(TRIALS)
        ]
        found = [verdict(1.2, scatter, rng)["surface"]["verdict"] == "differs" for _ in range(TRIALS)]
        rows.append([name, 100 * np.mean(alarms), 100 * np.mean(found)])
    header = [
        f"six images of 192² a group, {TRIALS} trials",
        "false alarms (%)",
        "20 % more surface is found (%)",
    ]
    publish("groups", header, rows, measured=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore", recon.ReconWarning)
    main(coverage, groups)
