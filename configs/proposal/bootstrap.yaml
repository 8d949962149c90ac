# Particles are drawn from the model itself.
_target_: null
