from collections import OrderedDict

import pytest

from torchsmc.core.compiled import compile as compiling
from torchsmc.core.compiled import run


@pytest.fixture
def builds(monkeypatch):
    """The loops that get built. They run the traced graphs as they are, which saves the C++."""
    built = []

    def record(plan, step):
        built.append(compiling._portable_loops(plan, compiled=False))
        return built[-1]

    monkeypatch.setattr(run, "_families", OrderedDict())
    monkeypatch.setattr(compiling, "_native_loops", record)
    return built
