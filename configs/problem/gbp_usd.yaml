# @package _global_
# Stochastic volatility of daily returns in percent, with the priors of Kim, Shephard and Chib (1998).
# For a file of prices, add data.log_returns=true data.scale=100.
data:
  center: true
model:
  _target_: torchsmc.models.for_chains.volatility
parameter_shape: [1]
priors:
  phi: { family: Beta, concentration1: 20, concentration0: 1.5, times: 2, plus: -1 }
  sigma: { family: InverseGamma, concentration: 2.5, rate: 0.025, power: 0.5 }
  beta: { family: LogNormal, loc: 0, scale: 1.5811388 } # 2 log beta has variance 10
sampler:
  num_particles: 256
  num_samples: 4000
