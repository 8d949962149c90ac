"""Progress, saving, paths and priors."""
