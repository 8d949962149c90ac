import pytest

from torchsmc.cli.main import main


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)  # so that the entry point's change is undone
    monkeypatch.delenv("TORCHSMC_TRACEBACK", raising=False)


@pytest.fixture
def refusal(capsys):
    """Run a `train` command that must fail, and return its one line of error."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main(["train", *map(str, arguments), "logging.progress_bar=false"])
        assert stop.value.code == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert line.startswith("error: ")
        return line

    return run
