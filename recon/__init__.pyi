from recon import data as data
from recon import descriptors as descriptors
from recon import methods as methods
from recon import modules as modules
from recon import training as training
from recon import transport as transport
from recon.api import compare as compare
from recon.api import describe as describe
from recon.api import fit as fit
from recon.api import fit_upscaler as fit_upscaler
from recon.api import sample as sample
from recon.api import upscale as upscale
from recon.errors import ReconError as ReconError
from recon.errors import ReconWarning as ReconWarning
from recon.evaluation.comparisons.samples import Comparison as Comparison
from recon.evaluation.description import Description as Description
from recon.image import Microstructure as Microstructure
from recon.image import read as read
from recon.image import write as write
from recon.methods import Model as Model
from recon.methods import Upscaler as Upscaler
from recon.methods import load_model as load_model
from recon.methods import load_upscaler as load_upscaler
from recon.methods import register_method as register_method

__version__: str
