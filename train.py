"""Train from a checkout. This is the same program as the installed ``torchsmc train``."""

import sys

from torchsmc.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
