import gc
import os
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# Tests run in parallel, so neither they nor the processes they start should take every core.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
torch.set_num_threads(1)
gc.set_threshold(50_000)  # With so many modules loaded, the default spends a tenth of the time.


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("TORCHDMD_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent: set TORCHDMD_DATA to their folder")
    return folder


@pytest.fixture
def cli(capsys):
    """Run a command in this process, check its exit status, and return what it printed."""
    from torchdmd.cli.main import main

    def run(*arguments, status=0):
        code = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed.out if status == 0 else printed.err

    return run
