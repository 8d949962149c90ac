"""From users' files to padded tensors, and from results back to files."""

from torchsmc.data.download import fetch_jsb_chorales
from torchsmc.data.errors import DataError, DataWarning
from torchsmc.data.reading import read_series
from torchsmc.data.series import Series
from torchsmc.data.transforms import Standardizer, levels_from_log_returns, log_returns
from torchsmc.data.writing import write_csv

__all__ = [
    "DataError",
    "DataWarning",
    "Series",
    "Standardizer",
    "fetch_jsb_chorales",
    "levels_from_log_returns",
    "log_returns",
    "read_series",
    "write_csv",
]
