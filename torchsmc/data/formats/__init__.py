"""From a file of each format to cells or to sequences."""
