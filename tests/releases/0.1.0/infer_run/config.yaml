output_dir: infer_run
resume: null
seed: 0
dtype: float64
data:
  path: flow.csv
  read:
    columns: null
    inputs: null
    time: null
    id: null
    sheet: null
    separator: null
    decimal: null
  log_returns: false
  scale: 1.0
  center: false
measured:
  mean: 10.700000000000001
  sd: 1.4023789311975088
model:
  _target_: torchsmc.models.for_chains.local_level
  initial_mean: 10.700000000000001
  initial_sd: 1.4023789311975088
parameter_shape:
- 1
priors:
  level_sd:
    family: HalfCauchy
    scale: 1.4023789311975088
  noise_sd:
    family: HalfCauchy
    scale: 1.4023789311975088
proposal:
  _target_: torchsmc.proposals.LocallyOptimalProposal
twist:
  _target_: null
guide_from: null
allow: []
method: pmmh
sampler:
  num_particles: 8
  num_chains: 4
  num_samples: 8
  num_warmup: 10
  thin: null
  correlation: null
  trajectories: null
  compiled: null
  progress: null
