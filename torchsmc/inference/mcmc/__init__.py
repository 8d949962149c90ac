"""Markov chains on parameters and paths."""
