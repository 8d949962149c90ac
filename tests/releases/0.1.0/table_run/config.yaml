output_dir: table_run
resume: null
start_from: null
allow: []
learn_model: true
seed: 0
dtype: float64
threads: null
dims:
  observation: 1
  observation_shape:
  - 1
  inputs: 0
  steps: 10
  state: 1
  past: 2
evaluation:
  every_steps: 100
  min_sweeps: 4
  max_length: 2000
  train:
    num_particles: null
    bootstrap: false
  val:
    num_particles: null
    bootstrap: false
  test:
    num_particles: null
    bootstrap: false
checkpoint:
  every_seconds: 10
logging:
  every_steps: 20
  progress_bar: true
  diagnostics_budget: 0
data:
  _target_: torchsmc.training.datamodules.TableData
  path: sales.csv
  read:
    columns: null
    inputs: null
    time: null
    id: null
    sheet: null
    separator: null
    decimal: null
    thousands: null
    encoding: null
    header: null
    skip_rows: null
    skip_footer: null
    date_format: null
    missing: null
    empty_rows: null
    max_bytes: null
  log_returns: false
  standardize: auto
  val_size: 0.1
  test_size: 0.1
  split_by: auto
  window: 256
  batch_size: 16
  bucket: false
model:
  _target_: torchsmc.models.RunningExample
  dim: 1
  phi: 0.9
  q: 1.0
  beta: 0.5
  r: 1.0
  learn: true
proposal:
  _target_: torchsmc.proposals.AmortizedProposal
  state_dim: 1
  observation_dim: 1
  past_dim: 2
  input_dim: 0
  num_classes: null
  width: 32
  depth: 2
  future_size: 0
  innovation: true
  memory_key: null
twist:
  _target_: null
objective:
  _target_: torchsmc.objectives.VSMC
  bound: vsmc
  learn_model: true
  learn_twist: true
smc:
  num_particles: 8
  resampler: systematic
  ess_threshold: 0.5
  gradient: pathwise
  recompute: false
  truncate: null
  compile: false
optimizer:
  _target_: torch.optim.AdamW
  lr: 0.01
  weight_decay: 0.0
  betas:
  - 0.9
  - 0.999
  parts: {}
  schedule:
    kind: cosine
    steps: 6
    warmup_steps: 0
    final_factor: 0.05
  clip_norm: 10.0
  average_decay: null
  max_skipped_steps: 20
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  max_steps: 6
choices:
  experiment: default
  data: table
  model: running_example
  proposal: amortized
  twist: none
  objective: vsmc
  smc: default
  optimizer: adamw
  trainer: cpu
