"""Trees, noise, atomic files, and every private torch API."""
