"""The `recon` command: arguments, Hydra, the output folder, and what is printed."""
