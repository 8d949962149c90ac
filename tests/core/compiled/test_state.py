"""Python state that a step reads is never stale, and what it does not read never matters."""

import array
import collections
import copy
import dataclasses
import datetime
import functools
import itertools
import math
import operator
import os
import random
import sys
import time
import types
import weakref

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal

import torchsmc
from tests.core.compiled.parity import assert_compiled_equals_eager, outcome
from tests.oracles import Scalar, Y, repeat
from torchsmc.core.compiled import run

Y2 = repeat(Y.double(), 2)
KNOBS = {"gain": 0.5, "epoch": 0}


class Reading(Scalar):
    def __init__(self, read, held=None):
        super().__init__()
        self.read, self.held = read, held

    def transition(self, x, step):
        return Normal(self.a * x + self.read(self.held, step), 0.7)


def layer(*arguments):
    return torchsmc.SMC(Reading(*arguments), num_particles=4, ess_threshold=0).double()


@dataclasses.dataclass(slots=True)
class Slotted:
    v: float


class Plain:
    def __init__(self, v):
        self.v = v

    @property
    def twice(self):
        return 2 * self.v


def set_v(held):
    held.v = 0.9


def set_item(key):
    return lambda held: operator.setitem(held, key, 0.9)


def config_module():
    module = types.ModuleType("settings")
    module.v = 0.1
    return module


def aliased(held, step):
    for item in held:
        last = item
    return last.v


def cached():
    config = Plain(0.1)
    return functools.cache(lambda: copy.copy(config))


KEPT = Plain(0.1)
HOLDERS = {
    "series": (lambda: pd.Series({"v": 0.1}), lambda h, _: float(h["v"]), set_item("v")),
    "frame": (
        lambda: pd.DataFrame({"v": [0.1]}),
        lambda h, _: float(h.loc[0, "v"]),
        lambda h: operator.setitem(h.loc, (0, "v"), 0.9),
    ),
    "chain_map": (lambda: collections.ChainMap({"v": 0.1}), lambda h, _: h["v"], set_item("v")),
    "proxy": (
        lambda: [(d := {"v": 0.1}), types.MappingProxyType(d)][::-1],
        lambda h, _: h[0]["v"],
        lambda h: h[1].update(v=0.9),
    ),
    "module": (config_module, lambda h, _: h.v, set_v),
    "view": (lambda: np.zeros(4)[1::2], lambda h, _: torch.as_tensor(h).sum(), set_item(1)),
    "objects": (lambda: np.array([Plain(0.1)]), lambda h, _: h[0].v, lambda h: set_v(h[0])),
    "array": (lambda: array.array("d", [0.1]), lambda h, _: h[0], set_item(0)),
    "slots": (lambda: Slotted(0.1), lambda h, _: h.v, set_v),
    "property": (lambda: Plain(0.1), lambda h, _: h.twice, set_v),
    "class": (lambda: type("Config", (), {"v": 0.1}), lambda h, _: h.v, set_v),
    "absent": (types.SimpleNamespace, lambda h, _: getattr(h, "v", 0.1), set_v),
    "computed": (lambda: Plain(0.1), lambda h, _: getattr(h, "V".lower()), set_v),
    "vars": (lambda: Plain(0.1), lambda h, _: sum(vars(h).values()), set_v),
    "attrgetter": (lambda: Plain(0.1), lambda h, _: operator.attrgetter("v")(h), set_v),
    "format": (lambda: Plain(0.1), lambda h, _: float("{0.v}".format(h)), set_v),  # noqa: UP030, UP032
    "copy": (lambda: Plain(0.1), lambda h, _: copy.copy(h).v, set_v),
    "loop": (lambda: [Plain(0.1)], aliased, lambda h: set_v(h[0])),
    "weak": (lambda: weakref.ref(KEPT), lambda h, _: h().v, lambda h: set_v(h())),
    "cache": (cached, lambda h, _: h().v, lambda h: set_v(h())),
    "method": (lambda: {"v": 0.1}.get, lambda h, _: h("v"), lambda h: h.__self__.update(v=0.9)),
    "date": (
        lambda: [datetime.date(2020, 1, 1)],
        lambda h, _: h[0].month / 9,
        lambda h: h.insert(0, datetime.date(2020, 7, 1)),
    ),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_a_change_is_noticed(name, builds):
    make, read, change = HOLDERS[name]
    smc = layer(read, make())
    with torch.no_grad():
        for _ in range(2):
            assert_compiled_equals_eager(smc, Y2)
        assert len(builds) == 1
        change(smc.model.held)
        assert_compiled_equals_eager(smc, Y2)


def imported(held, step):
    import some_settings

    return some_settings.v


@pytest.mark.parametrize(
    "read", [lambda *_: float(os.environ["SHIFT"]), lambda *_: float(os.getenv("SHIFT")), imported]
)
def test_the_environment_and_late_imports_are_watched(read, builds, monkeypatch):
    monkeypatch.setitem(sys.modules, "some_settings", config_module())
    smc = layer(read)
    for value in (0.2, 0.7):
        monkeypatch.setenv("SHIFT", str(value))
        sys.modules["some_settings"].v = value
        assert_compiled_equals_eager(smc, Y2)


def test_a_hook_on_all_modules_is_noticed(builds):
    smc = layer(lambda held, step: held(step.t / 9), torch.nn.Tanh())
    assert_compiled_equals_eager(smc, Y2)
    with torch.nn.modules.module.register_module_forward_hook(
        lambda module, given, result: 2 * result if module is smc.model.held else None
    ):
        assert_compiled_equals_eager(smc, Y2)


def test_trials_leave_a_counter_on_a_class_as_it_was(builds):
    class Counter:
        calls = 0

    def count(held, step):
        type(held).calls += 1
        return 0.0

    smc = layer(count, Counter())
    smc.compile()
    with pytest.warns(UserWarning, match="changes an attribute"):
        smc(Y2)
    assert Counter.calls == Y2.shape[1] - 1


def test_what_the_step_does_not_read_causes_no_new_trace(builds, monkeypatch):
    monkeypatch.setitem(globals(), "cos", 0)
    smc = layer(lambda held, step: KNOBS["gain"] * held.v * (2 * step.t).cos(), Plain(0.1))
    model = smc.model
    model.history = []
    for epoch in range(3):
        assert_compiled_equals_eager(smc, Y2)
        monkeypatch.setattr(run, "compile_step", None)
        monkeypatch.setitem(globals(), "t", epoch)
        monkeypatch.setitem(globals(), "cos", epoch + 1)
        monkeypatch.setitem(KNOBS, "epoch", epoch + 1)
        model.history.append(0.3)
        model.t = model.step = model.held.count = epoch
        model.last = torch.zeros(epoch)


def rarely(draw):
    return lambda held, step: 3.0 * (draw(held) < 1e-3)


def swallowed(held, step):
    try:
        return float(step.t)
    except Exception:
        return 0.0


SOURCES = {
    "random": (rarely(lambda _: random.random()), None, "Python's random"),
    "own_random": (lambda h, _: h.gauss(), random.Random(0), "Python's random"),
    "numpy": (rarely(lambda _: np.random.rand()), None, "NumPy's random"),
    "own_numpy": (lambda h, _: h.normal(), np.random.default_rng(0), "NumPy's random"),
    "generator": (lambda h, _: torch.rand((), generator=h), torch.Generator(), "torch.Generator"),
    "clock": (lambda *_: 1.0 * (time.time() < 0), None, "the clock"),
    "date": (lambda *_: 1.0 * (datetime.datetime.now().year < 0), None, "the clock"),
    "count": (lambda h, _: next(h) / 9, itertools.count(), "an iterator"),
    "list": (lambda h, _: h.append(1) or len(h) / 9, [], "changes an attribute"),
    "full": (lambda _, step: torch.full((), step.t * 0.1), None, "reads a tensor's value"),
    "arange": (lambda _, step: torch.arange(step.t).sum(), None, "reads a tensor's value"),
    "format": (lambda _, step: float(f"{step.t:d}"), None, "reads a tensor's value"),
    "legacy": (lambda _, step: torch.Tensor([step.t]), None, "reads a tensor's value"),
    "swallowed": (swallowed, None, "reads a tensor's value"),
}


@pytest.mark.parametrize("name", SOURCES)
def test_what_a_graph_cannot_hold_is_declined_by_name(name, builds):
    read, held, reason = SOURCES[name]
    eager = layer(read, held)
    compiled = copy.deepcopy(eager)
    compiled.compile()
    with pytest.warns(UserWarning, match=f"runs eagerly, because .*{reason}") as caught:
        found = [outcome(compiled, Y2) for _ in range(2)]
    assert len(caught) == 1
    if name not in ("random", "numpy"):
        torch.testing.assert_close(found, [outcome(eager, Y2) for _ in range(2)])


def test_tensors_in_a_list_stay_in_the_graph(builds):
    def read(held, step):
        return torch.tensor([[step.t.cos(), 0.5], [held, step.t]]).prod() + held.new_tensor([held])

    smc = layer(read, torch.tensor(0.3, dtype=torch.float64))
    for _ in range(2):
        assert_compiled_equals_eager(smc, Y2)
        smc.model.held.add_(0.4)
    assert len(builds) == 1


@pytest.mark.parametrize("in_slope", [False, True])
def test_a_small_value_that_slips_out_unseen_is_caught_at_another_step(in_slope, builds):
    def leaked(t):
        with torch._C.DisableTorchFunction():
            return 1e-7 * math.cos(t.numpy())

    def read(held, step):
        return leaked(step.t) * (held - held.detach() if in_slope else 1)

    smc = layer(read, torch.nn.Parameter(torch.tensor(0.3)))
    smc.compile()
    with pytest.warns(UserWarning, match="gradients differ" if in_slope else "values differ"):
        smc(Y2)
