"""The CSV writer, and the download against a server on the loopback interface."""

import csv
import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest

from torchsmc.data import DataError, download, fetch_jsb_chorales, read_series, write_csv

CHORALES = b'{"train": [[[60, 64]]]}'


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    cells = ["=A1", "+SUM(1)", "-x", "@x", " =1", "\t1", "a\r=1", "-1.5", "é", None]
    write_csv(pd.DataFrame({"=B2": cells, "value": -0.25}), tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        texts, numbers = zip(*csv.reader(file), strict=True)
    assert texts == ("'=B2", *(f"'{cell}" for cell in cells[:6]), *cells[6:9], "")
    assert set(numbers[1:]) == {"-0.25"}


def test_a_failed_write_keeps_the_older_file(tmp_path):
    (tmp_path / "out.csv").write_text("older")
    with pytest.raises(UnicodeEncodeError):
        write_csv(pd.DataFrame({"a": pd.Series(["\ud800"], dtype=object)}), tmp_path / "out.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["older"]


@pytest.fixture
def server(monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests += 1
            self.send_response(server.status)
            self.end_headers()
            self.wfile.write(server.body)

    server = HTTPServer(("127.0.0.1", 0), Handler)
    server.requests, server.status, server.body = 0, 200, CHORALES
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(download, "_JSB_URL", f"http://127.0.0.1:{server.server_port}/file")
    monkeypatch.setattr(download, "_JSB_SHA256", hashlib.sha256(CHORALES).hexdigest())
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def test_the_download_is_cached_and_a_damaged_copy_is_replaced(server, tmp_path):
    path = fetch_jsb_chorales(cache_dir=tmp_path)
    assert read_series(path).values.sum() == 2
    assert (fetch_jsb_chorales(cache_dir=tmp_path), server.requests) == (path, 1)
    path.write_text("damaged")
    assert fetch_jsb_chorales(cache_dir=tmp_path).read_bytes() == CHORALES


@pytest.mark.parametrize(("status", "message"), [(200, "SHA256"), (404, "404")])
def test_a_wrong_download_is_not_kept(server, tmp_path, status, message):
    server.status, server.body = status, b"something else"
    with pytest.raises(DataError, match=message):
        fetch_jsb_chorales(cache_dir=tmp_path)
    assert not list(tmp_path.iterdir())
