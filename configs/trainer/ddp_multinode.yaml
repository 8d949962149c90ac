# Untested: no cluster was at hand. Start one process for each GPU with torchrun or srun.
defaults:
  - cpu

accelerator: gpu
devices: 4
num_nodes: 2
