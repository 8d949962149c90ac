import pytest
import torch

from tests.oracles import SEED


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(SEED)
