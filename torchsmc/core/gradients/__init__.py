"""Gradient rules: how resampling, and draws that cannot be reparameterized, enter the gradient."""
