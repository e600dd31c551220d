import gc

import pytest
import torch

from local_torch.cli.main import main
from local_torch.reporting import figures

# Tests run in parallel processes, which would otherwise fight over the cores.
torch.set_num_threads(1)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")

    def run(*arguments, code=0):
        returned = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert returned == code, printed.out + printed.err
        return printed.out + printed.err

    return run


@pytest.fixture(autouse=True)
def quick_fonts(monkeypatch):
    """Embedding a TrueType font takes two thirds of a PDF's time. test_report.py checks that."""
    monkeypatch.setitem(figures.STYLE, "pdf.fonttype", 3)


def pytest_collection_finish():
    """The collector need not walk the libraries' objects, or short-lived ones, again and again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000)
