"""The one loop over the step."""
