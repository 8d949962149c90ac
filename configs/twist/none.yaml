# The targets are the filtering distributions.
_target_: null
