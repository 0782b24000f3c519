"""What this job may use of the machine: cores, memory and GPUs."""

from recon.resources.devices import (
    drawing_on,
    gpu_memory_shortfall,
    gpus,
    hiding_gpus,
    launched_rank,
    out_of_memory_message,
    resolve_device,
    usable_gpus,
    using_device,
)
from recon.resources.limits import memory, require_memory
from recon.resources.openmp import sharing_cores
from recon.resources.packages import versions
from recon.resources.threads import (
    cores,
    in_threads,
    is_abandoned,
    on_one_core,
    over_range,
    prefetched,
    single_threaded_blas,
)
from recon.resources.variables import environment
