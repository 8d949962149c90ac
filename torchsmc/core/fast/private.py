"""Every use of a private torch API."""

from torch.distributions import Distribution


def argument_checks_enabled() -> bool:
    """Whether new distributions validate their arguments. Torch has a setter but no getter."""
    return bool(getattr(Distribution, "_validate_args", __debug__))
