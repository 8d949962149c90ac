"""Estimates of the states given later observations too."""
