# What a stored model or config was made with, for each key that it lacks. Entries never change, so the
# defaults in the other files can. A new key gets the value here that gives the behaviour from before it.

general: {
  image: null, n: null, first: 0, shape: null, seed: 0, phase: null, fraction: natural, periodic: false,
  known: null, unknown: null, refine: null, normals: null, descriptors: null, max_lag: null,
  connectivity: faces, format: tif, read: {crop: null, threshold: null, phases: null, shape: null,
  dtype: null, channel: null, variable: null, voxel_size: null, region: null, outside: none, denoise: 0,
  flatten: false, colour: null, join: null, frame: null, unit: null, lazy: false, stack: true,
  segmenter: null}, labels: null, outside: null, fields: false,
  formula: {length: 8, period: 16},
  properties: null, axes: null, conductivities: null, solver: stokes, factor: null, truth: null,
  match_grey: null, degradation: {blur: 0, noise: 0}, device: auto, out: null, overwrite: false,
  resume: false, callbacks: {}, interval_width: 0.05, profile: null,
  moduli: null, surface_tension: 0.485, contact_angle: 140, saturation_field: false, cluster: null,
  condition: null, methods: null, seeds: 3, tasks: null, windows: null, groups: null, saturations: 10,
  electrode: {pore: null, active: null, axis: null, separator: first, bpx: null, side: null},
  target: {tortuosity: null, conductivity: null, permeability: null, permeability_md: null, property: null}
}

methods:
  anneal: {
    targets: [s2, lineal_path], weights: null, directions: diagonals, lags: 32, pore_radius: 5,
    start: field, acceptance: 0.5, cooling: 0.85, trials: null, tolerance: 1.0e-08, patience: 10,
    max_seconds: 600, moves: null, hold_faces: false, keep_connections: false
  }
  clusters: {
    attempts: 3000, libraries: 3, starts: 8, strip_weight: 1.0, temperature: 5.0e-05, cooling: 0.82,
    tolerance: 7.0e-05, loops: 60, max_seconds: 130, start: ellipsoid, regrow_copies: true
  }
  dcgan: {
    doublings: null, patch: null, latent: 24, width: 16, critic_width: 16, trimmed: true,
    normalisation: batch, gradient_penalty: 0.0, averaging: 0.98, covariance_weight: 30.0, noise: 0.1,
    noise_share: 1.0, switch_every: 50, learning_rate: 0.0002, batch: 6, steps: 1200, judge_every: 100,
    max_seconds: 1700, tile: 128, conditioning_steps: 150, initialisation: interpolating, keep_best: true,
    augment: true, calibrate: true, grains: false
  }
  flow: {
    quality: standard, cell: null, width: null, steps: null, batch: null, learning_rate: 0.004,
    sampling_steps: 16, guidance: null, grey: null
  }
  grf: {
    lags: 48
  }
  lssr: {
    cube: 4, overlap: null, atoms: 512, sparsity: null, rounds: 12, pairs: 30000, energy: 0.9,
    components: 320, residual: true, steps: 1000, learning_rate: 0.008, macropore_shortfall: 0.3
  }
  mps: {
    neighbours: 18, replicas: 5, classes: 24, events: 1000000
  }
  objects: {
    kind: null, radius: null, spread: null, packed: null, density: null, aspect: null, orientation: null,
    waviness: null, closed: null, regularity: null, flatness: null, nodes: null, rounding: null, extent: null,
    depth: null, forking: null, roughness: null, texture: null, binder: 0, search_steps: 14, search_side: 40
  }
  patterns: {
    sweeps: null, widest_spacing: 16, anchoring: 1.5, search_steps: 14, search_side: 40, kind: grains
  }
  pyramid: {
    quality: standard, levels: null, reach: null, classes: null, width: 128, blocks: 2, head_units: 32,
    steps: null, batch: 1024, learning_rate: 0.008, weight_decay: 0.05, sweeps: null, sweep_width: 48,
    calibration_rounds: 16, thinning: false, calibrate_tortuosity: false
  }
  slicegan: {
    doublings: null, patch: null, latent: 24, width: 16, critic_width: 16, trimmed: true,
    normalisation: batch, gradient_penalty: 0.0, averaging: 0.98, covariance_weight: 30.0, noise: 0.1,
    noise_share: 1.0, switch_every: 50, learning_rate: 0.0002, batch: 2, steps: 1200, judge_every: 100,
    max_seconds: 1700, tile: 128, conditioning_steps: 150, initialisation: interpolating, keep_best: true,
    augment: true, calibrate: true, grains: false
  }
  ssae: {
    block: null, radius: null, template: partial, boundary: reflected, passes: 2, calibration_rounds: 24,
    hidden: [140, 80], pretrain: true, sparsity: 0.2, sparsity_weight: 0.1, autoencoder_decay: 0.0001,
    steps: 4000, batch: 512, learning_rate: 0.04, weight_decay: 0.05, design: correlation, augment: true
  }
  ssae_pyramid: {
    block: null, radius: null, template: partial, boundary: reflected, passes: 2, calibration_rounds: 24,
    hidden: [140, 80], pretrain: true, sparsity: 0.2, sparsity_weight: 0.1, autoencoder_decay: 0.0001,
    steps: 4000, batch: 512, learning_rate: 0.04, weight_decay: 0.05, levels: null, fine_radius: null,
    parent_radius: 2, parents: around, widening: 1.0,
    design: correlation, augment: true
  }
  tree: {
    block: null, radius: null, template: partial, boundary: reflected, passes: 2, calibration_rounds: 24,
    leaf_size: 40, events: 200000, design: correlation, augment: true
  }

# The defaults of format 2 that have changed since. Its checkpoints are named after settings with them.
format_2:
  ssae_pyramid: {steps: 2500, widening: 1.3}

# Keys that are dropped from what is stored.
removed:
  anneal: [candidates]

# Keys of methods that format 1 does not have. Its checkpoints are named after settings without them.
added:
  anneal: [hold_faces, keep_connections]
  clusters: [start, regrow_copies]
  pyramid: [thinning, calibrate_tortuosity]
  ssae: [design, augment]
  ssae_pyramid: [design, augment, widening]
  tree: [design, augment]
  dcgan: [initialisation, keep_best, augment, calibrate, grains]
  slicegan: [initialisation, keep_best, augment, calibrate, grains]
