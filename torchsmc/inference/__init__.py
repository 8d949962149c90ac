"""Bayesian inference on the one sweep: particle MCMC, samplers, smoothers and checks of inference.

Chains, nodes and replicates ride the batch axis, so many of them cost little more than one.
"""

from torchsmc.inference.chains import Chains

__all__ = [
    "Chains",
]
