# The non-Markovian Gaussian example, with an exact likelihood.
_target_: torchsmc.models.RunningExample
dim: ${dims.observation}
phi: 0.9
q: 1.0
beta: 0.5
r: 1.0
learn: true # or the names of the values that may be learned
