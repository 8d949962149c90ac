"""The ``torchsmc`` command line."""
