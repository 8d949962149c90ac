"""Public data sets, downloaded only when asked for."""

import os
from pathlib import Path

from torchsmc.data.errors import DataError

_JSB_NAME = "jsb-chorales-quarter.json"
_JSB_URL = (
    "https://raw.githubusercontent.com/czhuang/JSB-Chorales-dataset/"
    f"9a7f733ddb4ed91f48da64ac7f0f621c34aadd4d/{_JSB_NAME}"
)
_JSB_SHA256 = "2db9329f1881a1d3f49703ec556bf1d6f84b4f6c1d702c156536e93cf31e1c91"


def fetch_jsb_chorales(
    *, cache_dir: str | os.PathLike[str] | None = None, url: str | None = None
) -> Path:
    """The path of the JSB Chorales (0.4 MB), downloaded unless a sound copy is in the cache.

    The file's SHA-256 is checked on every call, and a download that fails it is not kept.

    Args:
        cache_dir: By default `$TORCHSMC_CACHE`, or else the user's cache folder.
        url: A mirror of the same file.

    >>> read_series(fetch_jsb_chorales()).split("train").values.shape  # doctest: +SKIP
    torch.Size([229, 129, 88])
    """
    import pooch  # brings in an HTTP client, which reading a file does not need

    folder = Path(cache_dir or os.environ.get("TORCHSMC_CACHE") or pooch.os_cache("torchsmc"))
    url = url or _JSB_URL
    try:
        return Path(pooch.retrieve(url, f"sha256:{_JSB_SHA256}", fname=_JSB_NAME, path=folder))
    except (OSError, ValueError) as error:
        raise DataError(
            f"could not get the JSB Chorales from {url}: {error} "
            f"You can save the file by other means as {folder / _JSB_NAME}"
        ) from error
