import gc
import os

import pytest
import torch
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

from torchdiff.cli import commands

# Two workers share the machine. Tests of threading set their own count.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
# Without a GPU, Triton's kernels run in its interpreter. That is settled when it is imported.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
# Tracers and compilers make millions of small objects, which set off the collector too often.
gc.set_threshold(100_000)

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.fixture
def device():
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run the command in an empty folder, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments, code=0, slabs=None):
        words, variables = list(map(str, arguments)), {"TORCHDIFF_SLABS": slabs and str(slabs)}
        result = CliRunner().invoke(commands, words, env=variables, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result.output

    return invoke


@pytest.fixture
def refused(run, tmp_path):
    """Run a command that must fail in one line and leave the folder as it was."""

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    def invoke(*arguments):
        before = contents()
        output = run(*arguments, code=1)
        assert contents() == before
        assert output.count("Error: ") == 1
        assert output.splitlines()[-1].startswith("Error: ")
        return output.splitlines()[-1]

    return invoke
