"""Models of objects in 3D: grains, fibres, foams and cells. Lengths here are in the objects' radii."""
