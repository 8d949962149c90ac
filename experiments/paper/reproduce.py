"""Regenerate each figure and table of data in "Elements of Sequential Monte Carlo", and its theory.

python experiments/paper/reproduce.py [--quick] [--output DIR] [--seed 0]
"""

import ancestor_sampling
import average_log_density
import degeneracy
import error_over_particles
import gaussian_proposals
import log_z_over_beta
import mh_and_pmmh
import pimh_marginals
import sample_paths
import variance_over_dimension
import variance_over_time
from report import main

SCRIPTS = [
    sample_paths,
    degeneracy,
    average_log_density,
    log_z_over_beta,
    gaussian_proposals,
    mh_and_pmmh,
    pimh_marginals,
    ancestor_sampling,
    variance_over_time,
    error_over_particles,
    variance_over_dimension,
]

if __name__ == "__main__":
    main(__doc__, *(script.run for script in SCRIPTS))
