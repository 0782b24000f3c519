"""`recon doctor`: what this machine has, and whether recon's kernels give the right answers on it."""
