"""Quantiles of the observations that follow the data, in the data's own units and dates."""

from torchsmc.cli import arguments, outputs
from torchsmc.tasks.forecasts import DEFAULT_STEPS, forecast_series

_EXAMPLES = """
  torchsmc forecast runs/sales --steps 12
  torchsmc forecast runs/sales --data this_year.csv --quantiles 0.1 0.5 0.9
  torchsmc forecast runs/demand --inputs planned_prices.csv"""


def main(argv: list[str]) -> None:
    parser = arguments.make_parser("forecast", __doc__, _EXAMPLES)
    text = f"how far ahead (default: {DEFAULT_STEPS}, or all the rows of --inputs)"
    arguments.add_count(parser, "--steps", text)
    arguments.add_inputs(parser)
    arguments.add_filtering(parser, num_particles=4000)
    outputs.write(forecast_series, parser.parse_args(argv), "forecast")
