"""``python -m torchsmc.cli`` is the ``torchsmc`` command."""

from torchsmc.cli.main import main

if __name__ == "__main__":
    main()
