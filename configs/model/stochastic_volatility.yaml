_target_: torchsmc.models.StochasticVolatility
dim: ${dims.observation}
mean: 0.0
persistence: 0.9
transition_covariance: 0.1
emission_covariance: null # null: start at each series' variance
stationary: false
learn: true # or the names of the values that may be learned
