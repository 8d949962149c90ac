"""Samplers for a fixed parameter: the targets lead from the prior to the posterior.

The likelihood is a product of factors: one for likelihood tempering, and one for each observation
in data tempering and SMC². A stage of the sweep resamples, moves the particles by Metropolis steps
that keep the current target, and raises the power of the current factor.
"""
