"""The layer and a training job on a mock accelerator, which no other test may meet."""

import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.mark.parametrize("chosen", ["training_job", "not training_job"])
def test_on_a_mock_accelerator(chosen):
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", HERE / "on_the_mock.py"]
    done = subprocess.run([*command, "-k", chosen], cwd=HERE.parents[1], capture_output=True)
    assert done.returncode == 0, done.stdout.decode()
