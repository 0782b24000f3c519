"""Hot loops: Numba for the CPU and, beside each counting kernel, its CUDA C twin."""
