# Untested: no GPU was at hand.
defaults:
  - cpu

accelerator: gpu
