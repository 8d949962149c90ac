"""From a grid of cells to sequences."""
