"""Support, draws and exact densities."""
