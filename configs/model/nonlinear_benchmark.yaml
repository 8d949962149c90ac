_target_: torchsmc.models.NonlinearBenchmark
initial_variance: 5.0
transition_variance: 10.0
emission_variance: 1.0
learn: true # or the names of the values that may be learned
