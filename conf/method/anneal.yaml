name: anneal
targets: [s2, lineal_path]  # any of s2, lineal_path, chords, fss, fsv, c2, pore_size
weights: null  # one for each target; null is 1
directions: diagonals  # axes; diagonals adds those to S2; radial bins all pairs of S2, C2, Fss and Fsv by distance
lags: 32  # how far the curves are matched, at most half the shortest side
pore_radius: 5  # pore sizes are matched up to this distance from a wall
start: field  # field (a Gaussian field with the right S2) or noise
hold_faces: true  # the outer layers keep the fractions that they start with; the energy would empty them
keep_connections: true  # if the phase is one network in a volume, no swap may cut one of its throats
acceptance: 0.5  # the share of uphill moves that the first temperature accepts
cooling: 0.85  # the temperature's factor from one stage to the next
trials: null  # trial swaps in a stage; null grows with the sample
tolerance: 1.0e-8  # stop at this energy
patience: 10  # stop after so many cold stages without a gain of 5 %
max_seconds: 600  # stop a sample after this long, keeping its best state
moves: null  # swaps tried at once; null is 1, or on a GPU one for every 8,192 voxels
