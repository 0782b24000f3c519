"""Training data: the images of a material, and Lightning DataModules over them."""

from recon._lazy import lazy_exports

__all__, __getattr__ = lazy_exports(
    __name__,
    {
        "material": "Material",
        "neighbourhoods": "NeighbourhoodDataModule",
        "pair_patches": "PairDataModule",
        "patches": "PatchBatch PatchDataModule",
        "seeded": "SeededDataModule",
        "training_set": "TrainingSet",
    },
)
