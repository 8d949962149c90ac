"""Gaussian algebra, Kalman recursions and small networks for models, proposals and twists."""
