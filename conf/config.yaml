defaults:
  - _self_
  - method: flow
  - trainer: default
  - logger: csv
  - callbacks: null
  - experiment: null

image: null  # the input files, for sweeps (image=a.tif,b.tif -m); otherwise give them as plain words
n: null  # how many samples; null is 4, or 1 for upscale
first: 0  # the number of the first sample, to split an ensemble across jobs
shape: null  # the samples' shape: [64,128,96], 64x128x96, or 192 for every side; null is the image's
seed: 0  # the same seed gives the same bytes on the same machine
phase: null  # stored value of the phase of interest, or several that are one phase: [1,2]; null is the pores if the image tells them, and else every phase
fraction: natural  # natural (samples scatter as real pieces do), paired (in mirrored pairs), exact, a number, or free to move towards a target
profile: null  # fractions that change along the sample: keep (the image's own), {z:[0.3,0.2,0.1]} from face to face, or a file
condition: null  # for a table of images: what the samples are at, as condition.temperature=700; null takes turns at the measured ones
periodic: false  # samples that tile; for describe, compare and transport, the images are taken as periodic
known: null  # an image of voxels that every sample must honour
unknown: null  # the value that marks free voxels in `known`; null is the one value that is no phase
refine: null  # anneal polishes each sample as a last step
normals: null  # for several 2D images of one material, the axis that each is normal to: [z,y,x]
descriptors: null  # which to measure, or all; null is the quick ones
max_lag: null  # how far curves reach, in voxels; null is half the shortest side, at most 128
windows: null  # how many windows of an image give its error bars, or are solved beside samples; null is 8, or 4 to 16 of a 2D image; 0 is no error bars
interval_width: 0.05  # the report gives the image size that would know each figure to within this share of it
groups: null  # whether compare takes its inputs as two groups of images, each of which counts once; null does for two folders
connectivity: faces  # clusters join across faces, or across edges and corners too (corners)
format: tif  # file type of the samples or the export: tif, npy, raw, vti, h5, nrrd, png or zarr, or the meshes stl, inp and damask
labels: null  # for segment, an image of brush strokes: a number for each class, and 0 where nothing is painted; null cuts at thresholds
outside: null  # the class of those strokes that is no specimen, such as a holder

read:
  crop: null  # keep this corner block: [256,256,256]
  region: null  # keep this box: [[z0,z1],[y0,y1],[x0,x1]], without the ends
  outside: null  # what is no specimen: a stored value, cylinder, a mask file or none; null looks for surroundings, a data bar and a scale bar
  threshold: null  # where to cut a grey image: a number, a list, otsu, or none to take values as phases; null is between its modes
  phases: null  # how many phases to look for in a grey image; null is one for each large mode, and at least 2
  denoise: null  # width of the Gaussian filter before the cut, in voxels; null is as the noise needs, or 0 with a threshold
  flatten: null  # whether to correct uneven light and beam hardening before the cut; null does if needed, and not with a threshold
  segmenter: null  # a file that `recon segment` wrote, which segments the image in place of a threshold
  colour: null  # in a colour picture, that of phase 0: a name, '#2080ff' or [32,128,255]; null looks for a blue stain
  join: null  # stored values that become one phase, with the first one's value; phase=[1,2] sets this
  shape: null  # shape of a raw file or a list of values, as [z,y,x]
  dtype: null  # type of a raw file: uint8, uint16, '>u2', float32
  channel: null  # which channel of a colour or multi-channel image, from 0
  frame: null  # which time point of a hyperstack, from 0
  variable: null  # which array of a file, or which file or stack of a folder or an archive, that holds several
  stack: null  # whether a folder's images are the slices of one volume; null is if neighbours correlate
  voxel_size: null  # in µm: one number, or one an axis
  unit: null  # of a spacing that the file gives without one, or of read.voxel_size: nm, um, mm, cm or m
  lazy: null  # whether the image stays on disk, and is read part by part; null does that if it is large

target:
  tortuosity: null  # that every sample is to have: a number for each of `axes`, or {z:3.5}
  conductivity: null  # likewise; it is of all phases if `conductivities` are given
  permeability: null  # likewise, in voxel²
  permeability_md: null  # or in millidarcy, if the voxel size is known
  property: null  # of any one measure in `properties`, with fraction=free: a number, or {bulk_modulus:20} for one of several

formula:
  length: 8  # for formula:debye and formula:oscillation, the decay length in voxels
  period: 16  # for formula:oscillation, the period in voxels

properties: null  # any of [tortuosity,conductivity,permeability,elasticity,drainage,relative_permeability,electrode]; null is tortuosity, for samples only if they are 3D; [] is none
axes: null  # the axes to solve along; null is all
conductivities: null  # one value a phase, in the order of the stored values; null is 1 for `phase`, else 0
solver: stokes  # stokes or lbm, for permeability
moduli: null  # for elasticity, the bulk and shear modulus of each stored value in GPa: [[0,0],[37,44]]
surface_tension: 0.485  # for drainage, in N/m; this is mercury's
contact_angle: 140  # for drainage, in degrees; this is mercury's
saturation_field: false  # whether drainage writes, for each voxel, the saturation at which it fills
fields: false  # whether transport writes, for each voxel, the concentration and the speed of the flow
saturations: 10  # for relative_permeability, how many are solved along drainage, and along imbibition

electrode:
  pore: null  # for properties=[electrode], the stored value of the pores; null is the phase of interest
  active: null  # that of the active material; null is the other of two phases
  axis: null  # from the separator to the current collector; null is the first, z in a volume
  separator: first  # the face of that axis on which the separator lies: first or last
  bpx: null  # a cell's BPX file; a copy with the measured values is written as bpx.json
  side: null  # which of that cell's electrodes the image shows: positive or negative

factor: null  # for upscale, from 2 to 10; null takes it from the model, the training pair or the voxel sizes, else 4
truth: null  # to judge the result against: the real volume of the slices, or the true fine image of the scan
match_grey: null  # put the scan on the grey scale of the training pair, or of the segmenter; null does if the two plainly differ

degradation:
  blur: 0  # with no coarse training image: the Gaussian blur of the block averages, in coarse voxels
  noise: 0  # and the standard deviation of their noise, as a share of their range

methods: null  # for benchmark: [grf,my_file:MyMethod,{name:flow,quality:draft},ssae_paper]; null is [grf,pyramid,flow]
seeds: 3  # for benchmark, how many fits of each method, from `seed` on
tasks: null  # for benchmark, any of [generation,slices,upscaling]; null is each method's usual one

device: auto  # cpu, cuda or cuda:N; auto takes a GPU if one works
cluster: null  # where tiles, samples and windows are worked on: local, or a Dask scheduler such as tcp://HOST:8786; null is this process
out: null  # the output folder; null is outputs/<date>/<time>
overwrite: false  # replace an earlier result in `out`, once the new one is complete
resume: false  # continue the same command in `out`, on the same inputs and settings
