"""Bounds on how far a layer's paths are from the posterior."""
