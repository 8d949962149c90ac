import copy
import warnings

import torch


def outcome(smc, y, **options):
    """All that a call gives, its gradients, and the next random number."""
    torch.manual_seed(1)
    out = smc(y, **options)
    values = [out.log_z_steps, out.ess, out.resampled, out.particles, out.log_weights]
    values += [out.trajectories()] if out.history else []
    sources = [
        t for t in (*smc.parameters(), options.get("inputs")) if getattr(t, "requires_grad", 0)
    ]
    if out.log_z.requires_grad and sources:
        loss = (out.log_z * torch.arange(1, len(y) + 1)).sum()
        values += torch.autograd.grad(loss, sources, materialize_grads=True)
    return [*values, torch.rand(())]


def assert_compiled_equals_eager(smc, y, *, tolerance=1e-9, **options):
    """Falling back to the eager path would make this vacuous, so its warning is an error."""
    compiled = copy.copy(smc)
    compiled.compile()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The compiled sweep")
        found = outcome(compiled, y, **options)
    torch.testing.assert_close(found, outcome(smc, y, **options), rtol=tolerance, atol=tolerance)
