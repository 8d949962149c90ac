"""Proposals that are derived from the model."""
