"""The interfaces, the one step and the one sweep. Import public names from `torchsmc` itself."""

from torchsmc.moved import old_attributes

__getattr__ = old_attributes(__name__)
