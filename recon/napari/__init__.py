"""The napari plugin and `recon view`. Its panels run recon's own commands, and show what those write."""
