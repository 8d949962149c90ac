"""From graphs to a checked native loop."""
