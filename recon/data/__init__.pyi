from .conditions import Conditions as Conditions
from .material import Material as Material
from .neighbourhoods import NeighbourhoodDataModule as NeighbourhoodDataModule
from .pair_patches import PairDataModule as PairDataModule
from .patches import PatchBatch as PatchBatch
from .patches import PatchDataModule as PatchDataModule
from .seeded import SeededDataModule as SeededDataModule
from .training_set import TrainingSet as TrainingSet
