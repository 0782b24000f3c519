name: patterns
kind: null  # of the objects that the samples start from: grains, fibres, foam, cells or sheets; null takes the one that fits best
sweeps: null  # Gibbs sweeps for each sample; null is 50 to 160, by the size of the features; 0 gives the objects as they are cut
widest_spacing: 16  # patterns have spacings 1, 2, 4, … up to this, as far as slices and samples have room
anchoring: 1.5  # the energy that holds a voxel to the objects, if those fit well and they or their pores are scarce
search_steps: 14  # the most least-squares steps that fit one model of objects to the slices
search_side: 40  # the side of the planes on which objects are tried, in grain radii
