import runpy
from pathlib import Path

import pytest

EXPERIMENTS = Path(__file__).parents[2] / "experiments"


def test_gradient_ascent_recovers_the_nile_variances():
    script = runpy.run_path(str(EXPERIMENTS / "nile_gradient_ascent.py"))
    found = script["fit"](script["flows"](None), num_steps=32, num_runs=16, num_particles=512)
    assert found == pytest.approx({"noise": 15099, "level": 1469.1}, rel=0.1)
