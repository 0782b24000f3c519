"""`recon benchmark`"""

from recon.workflow.benchmark.results import Benchmark
from recon.workflow.benchmark.verb import benchmark, work

__all__ = ["Benchmark", "benchmark", "work"]
