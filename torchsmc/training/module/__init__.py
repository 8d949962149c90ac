"""The LightningModule, its optimizer and its scores."""

from torchsmc.moved import old_attributes

__getattr__ = old_attributes(__name__)
