from collections import OrderedDict

import pytest
import torch

from torchsmc.core.compiled import compile as compiling
from torchsmc.core.compiled import run


@pytest.fixture
def builds(monkeypatch):
    """The loops that get built. They run the traced graphs as they are, which saves the C++."""
    built = []

    def record(plan, step):
        with monkeypatch.context() as patch:
            patch.setattr(torch, "compile", lambda function, **options: function)
            built.append(compiling._portable_loops(plan))
        return built[-1]

    monkeypatch.setattr(run, "_families", OrderedDict())
    monkeypatch.setattr(compiling, "_native_loops", record)
    return built
