_target_: torch.optim.AdamW
lr: 3.0e-3
weight_decay: 0.0
betas: [0.9, 0.999]
parts: {} # other values for some parameters, by the start of their names: {model: {lr: 1.0e-3}}
schedule:
  kind: cosine # cosine, linear, exponential or constant
  steps: 1000
  warmup_steps: 0
  final_factor: 0.05 # of each learning rate, reached after `steps`
clip_norm: 10.0
average_decay: null # e.g. 0.99: validate and keep a moving average of the weights
max_skipped_steps: 20 # stop after so many non-finite steps in a row
