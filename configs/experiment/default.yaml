# @package _global_
# What `python train.py` adds to the groups' own defaults.
optimizer:
  lr: 1.0e-2
  schedule: { steps: 300 }
