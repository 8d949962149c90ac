"""Models in one expression, for tests that try many."""

import torch
from torch.distributions import Normal

import torchsmc


def model(**methods):
    """A random walk seen with noise, but for the methods given. They take no `self`."""
    own = {
        "initial": lambda: Normal(0.0, 1.0),
        "transition": lambda x, step: Normal(x, 1.0),
        "emission": lambda x, step: Normal(x, 1.0),
    }
    members = {name: staticmethod(method) for name, method in (own | methods).items() if method}
    return type("Written", (torchsmc.StateSpaceModel,), members)()


def proposal(forward):
    return type("Guide", (torchsmc.Proposal,), {"forward": staticmethod(forward)})()


def log_density(law, y, **options):
    """What the layer makes of one observation from `law()`."""
    smc = torchsmc.SMC(model(emission=lambda x, step: law()), num_particles=2)
    return smc(torch.as_tensor(y)[None, None], **options).log_z[0]


def draws(law, count=20_000, dtype=torch.float32):
    """What the layer draws from `law()`."""
    smc = torchsmc.SMC(
        model(initial=law, emission=lambda x, step: Normal(0.0, 1.0)), num_particles=count
    )
    return smc(torch.zeros(1, 1, dtype=dtype)).particles[0]
