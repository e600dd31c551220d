import gc

import pytest
import torch

from local_torch.cli.main import main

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


def pytest_collection_finish():
    """The collector need not walk the libraries' objects again and again."""
    gc.collect()
    gc.freeze()
