name: patterns
sweeps: null  # Gibbs sweeps for each sample; null is 50 to 160, by the size of the features; 0 gives the grain field as it is cut
widest_spacing: 16  # patterns have spacings 1, 2, 4, … up to this, as far as slices and samples have room
anchoring: 1.5  # the energy that holds a voxel to the grain field, if that fits well and its pores are scarce
search_steps: 14  # the most least-squares steps that fit one kind of packing to the slices
search_side: 40  # the side of the planes on which packings are tried, in grain radii
