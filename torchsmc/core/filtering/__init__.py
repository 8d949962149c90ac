"""A model, a proposal and a twist as a sequence of targets, and the layer."""
