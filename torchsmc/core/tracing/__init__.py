"""From a step to graphs."""
