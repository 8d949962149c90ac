output_dir: stopped_run
resume: null
start_from: null
allow: []
learn_model: false
seed: 0
dtype: float64
threads: null
dims:
  observation: 1
  observation_shape:
  - 1
  inputs: 0
  steps: 4
  state: 1
  past: 2
evaluation:
  every_steps: 2
  min_sweeps: 64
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
  every_seconds: 0
logging:
  every_steps: 20
  progress_bar: true
  diagnostics_budget: 0
data:
  _target_: torchsmc.training.datamodules.SimulatedData
  model:
    _target_: torchsmc.models.RunningExample
    dim: 1
    phi: 0.9
    q: 1.0
    beta: 0.5
    r: 1.0
    learn: true
  dim: 1
  num_steps: 4
  num_train: 10
  num_val: 4
  num_test: 4
  batch_size: 4
  seed: 0
model:
  _target_: torchsmc.models.RunningExample
  dim: 1
  phi: 0.9
  q: 1.0
  beta: 0.5
  r: 1.0
  learn: true
proposal:
  _target_: torchsmc.proposals.TiedProposal
twist:
  _target_: torchsmc.twists.RecurrentQuadraticTwist
  state_dim: 1
  observation_dim: 1
  past_dim: 2
  input_dim: 0
  num_classes: null
  width: 4
  depth: 1
  future_size: 3
  memory_key: null
objective:
  _target_: torchsmc.objectives.TwistRecursion
  num_particles: null
  objective:
    _target_: torchsmc.objectives.VSMC
    learn_model: false
smc:
  num_particles: 4
  resampler: systematic
  ess_threshold: 0.5
  gradient: pathwise
  recompute: false
  truncate: null
  compile: false
optimizer:
  _target_: torch.optim.AdamW
  lr: 0.003
  weight_decay: 0.0
  betas:
  - 0.9
  - 0.999
  parts: {}
  schedule:
    kind: cosine
    steps: 1500
    warmup_steps: 0
    final_factor: 0.01
  clip_norm: 10.0
  average_decay: null
  max_skipped_steps: 20
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  max_steps: 1500
choices:
  experiment: running_twisted
  data: simulated
  model: running_example
  proposal: tied
  twist: recurrent_quadratic
  objective: twist_recursion
  smc: default
  optimizer: adamw
  trainer: cpu
