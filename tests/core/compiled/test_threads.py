"""Compiling in one thread is not felt in another."""

import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import nn
from torch.distributions import Normal

import torchsmc
from tests.oracles import Scalar, Y, repeat


def shared_settings():
    return (
        nn.Module.__call__,
        nn.Module.__getattr__,
        torch.backends.mkldnn.enabled,
        torch.compiler.is_compiling(),
        tuple(warnings.filters),
        tuple(os.environ.items()),
    )


def test_a_bystander_sees_no_setting_change_and_no_random_number_twice():
    class Noisy(Scalar):
        def transition(self, x, step):
            return Normal(self.a * nn.functional.dropout(x, 0.2) + torch.rand(()), 0.7)

    smc, y = torchsmc.SMC(Noisy(), num_particles=3, ess_threshold=0), repeat(Y, 2)
    smc.compile()
    torch.broadcast_shapes((1,), (2,))  # Torch imports SymPy, which filters its own warnings.

    before, drawn, tick = shared_settings(), [], threading.Event()
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(lambda: smc(y).log_z.sum().backward())
        while not job.done():
            drawn.append(float(torch.rand((), dtype=torch.float64)))
            assert shared_settings() == before
            tick.wait(0.002)
        job.result()
    assert len(set(drawn)) == len(drawn) > 10


def test_threads_share_a_program(builds):
    def gradient(slope, compiled):
        class Still(Scalar):
            def initial(self):
                return Normal(1.0, 1e-30)

            def transition(self, x, step):
                return Normal(self.a * x, 1e-30)

        smc = torchsmc.SMC(Still(), num_particles=3, ess_threshold=0)
        smc.model.a.data.fill_(slope)
        if compiled:
            smc.compile()
        return torch.autograd.grad(smc(repeat(Y, 2)).log_z.sum(), smc.model.a)

    slopes = [index / 10 for index in range(12)]
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(gradient, slopes, [True] * 12))
    torch.testing.assert_close(found, [gradient(slope, False) for slope in slopes])
    assert 1 <= len(builds) <= 3
