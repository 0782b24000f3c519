"""Images as the meshes and grids that simulators open."""
