name: objects  # with an image, what is null is fitted and the rest is held; without one, null is the usual value in brackets
kind: null  # grains, fibres, foam, cells or sheets (grains)
radius: null  # in voxels, or [z,y,x] to stretch: of a grain (8), a fibre (4), a cell of a foam or of cells (24), or half the spacing of sheets (8)
spread: null  # grains and fibres: the standard deviation of the logarithm of their radii (0)
packed: null  # grains (true) and fibres (false): whether they keep out of each other
density: null  # grains: their volumes over the box's, before they are cemented or shrunk to the fraction (it follows the fraction)
aspect: null  # length over diameter: of grains, which are platelets below 1 and needles above (1), or of fibres (endless)
orientation: null  # the orientation tensor of the axes of grains or fibres, or the normal of sheets: 3×3, or its diagonal [z,y,x] (isotropic; z)
waviness: null  # fibres: the root mean square of their slope against their course (0)
closed: null  # foam: whether it has walls, or only struts (false)
regularity: null  # foam and cells: from 0 for random seeds to 1 for those of jammed spheres (0.8)
flatness: null  # grains: how flat their contacts are; open foam: from 0 for round struts to 1 for flat sides (0)
nodes: null  # open foam: how much the struts thicken towards their ends (0)
rounding: null  # closed foam and cells: how round the cells' edges are (0)
extent: null  # sheets: over how many radii they stay level (3)
depth: null  # sheets: over how many radii their spacing stays even (2)
forking: null  # sheets: how much more often they fork than end (0)
roughness: null  # the deviation of the walls in radii, over a quarter of a radius, or three for 0.08, 0.25 and 0.75 radii (0)
texture: null  # porous patches: the amplitude of their noise, the level of a standard Gaussian field above which they lie, and the depth to which the objects resist it (none)
binder: 0  # without an image: the fraction of a third phase, which gathers at the contacts
search_steps: 14  # the most least-squares steps that fit one model to the image
search_side: 40  # the side of the planes on which models are tried, in grain radii
