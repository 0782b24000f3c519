name: clusters
attempts: 3000  # stage one: swaps tried for a cluster, in units of three for each of its edge voxels
start: ellipsoid  # a twin starts as an ellipsoid that lies as its inclusion does, or as the paper's square
regrow_copies: true  # grow again a twin of over 30 voxels that came out as a copy
libraries: 3  # sets of synthetic clusters grown; for each inclusion the one with the closest lineal path is kept
starts: 8  # stage two: random placements, of which the best is annealed
strip_weight: 1.0  # of a further term: the relative error of S_Δ in thin cells along each axis; 0 is the paper's energy
temperature: 5.0e-5  # the first temperature
cooling: 0.82  # its factor from one loop to the next
tolerance: 7.0e-5  # stop at this energy
loops: 60  # the most temperature loops
max_seconds: 130  # stop a sample after this long
