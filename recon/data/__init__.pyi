from recon.data.material import Material as Material
from recon.data.neighbourhoods import NeighbourhoodDataModule as NeighbourhoodDataModule
from recon.data.pair_patches import PairDataModule as PairDataModule
from recon.data.patches import PatchBatch as PatchBatch
from recon.data.patches import PatchDataModule as PatchDataModule
from recon.data.seeded import SeededDataModule as SeededDataModule
from recon.data.training_set import TrainingSet as TrainingSet
