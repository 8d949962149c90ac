"""The ``torchsmc`` entry point: picks a command, and turns a user's fault into one line."""

import importlib
import os
import signal
import sys

# Each command is the function main(argv) of the module with its name in this package.
COMMANDS = {
    "train": "train a model, a proposal or a twist, or resume a run",
    "evaluate": "the bound of a run, with its standard error and ESS, at any number of particles",
    "filter": "means and quantiles of the state at each step",
    "forecast": "quantiles of future observations, in the data's own units and dates",
    "sample": "new sequences from the trained model",
    "infer": "the posterior of a model's parameters, by particle MCMC",
}

_EXAMPLES = """examples:
  torchsmc train
  torchsmc train data=table data.path=sales.csv output_dir=runs/sales
  torchsmc train resume=runs/sales
  torchsmc evaluate runs/sales
  torchsmc forecast runs/sales

`torchsmc COMMAND --help` lists a command's options.
With TORCHSMC_TRACEBACK=1 in the environment, errors come with their traceback."""


def usage() -> str:
    """The text of ``torchsmc --help``."""
    commands = "\n".join(f"  {name:<10}{summary}" for name, summary in COMMANDS.items())
    return f"usage: torchsmc COMMAND [OPTIONS]\n\ncommands:\n{commands}\n\n{_EXAMPLES}"


def main(argv: list[str] | None = None) -> None:
    """Run the command that ``argv``, or else the command line, names."""
    command, *options = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in ("-h", "--help"):
        print(usage())
        return
    if command not in COMMANDS:
        sys.exit(f"error: unknown command {command!r}; the commands are {', '.join(COMMANDS)}")
    # An installed script does not see the user's modules. Last, so that they shadow no library.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        importlib.import_module(f"torchsmc.cli.{command}").main(options)
    except (ValueError, OSError, FloatingPointError) as error:
        if "1" in (os.environ.get("TORCHSMC_TRACEBACK"), os.environ.get("HYDRA_FULL_ERROR")):
            raise
        print("error: " + " ".join(str(error).splitlines()), file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(128 + signal.SIGINT)
