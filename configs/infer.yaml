# The root of `torchsmc infer`. docs/inference.md describes every key.
defaults:
  - _self_
  - problem: local_level

output_dir: null # null: a new folder under runs/
resume: null # the folder of a run to continue or to lengthen
seed: 0
dtype: float32

data: # one series, in any file that torchsmc.data.read_series can read
  path: ???
  # Options of read_series; null: found out from the file. Others are added with +data.read.KEY=.
  read: { columns: null, inputs: null, time: null, id: null, sheet: null, separator: null, decimal: null }
  log_returns: false
  scale: 1.0 # multiplies the values; 100 turns returns into percent
  center: false # subtract each column's mean

# Measured on the prepared values of all columns, for a problem to refer to.
measured: { mean: "???", sd: "???" }

# Called with its own keys, and with each prior's name as a tensor [chains, 1, *parameter_shape].
model:
  _target_: ???
parameter_shape: [] # the built-in classes take [1]

# name: {family: a class of torch.distributions, its arguments, and perhaps power, times, plus}.
# The parameter is  plus + times * draw ** power.
priors: {}

proposal: { _target_: null }
twist: { _target_: null }
guide_from: null # a training run whose proposal and twist are used instead
allow: [] # your own classes that a stored run may build

method: pmmh # or particle_gibbs
sampler: # that function's arguments; others are added with +sampler.KEY=
  num_particles: 128
  num_chains: 4
  num_samples: 2000
  num_warmup: null # null: the method's default, here and below
  thin: null
  correlation: null
  trajectories: null
  compiled: null
  progress: null
