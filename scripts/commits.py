"""The code of an earlier commit, for the scripts that run it beside the working tree."""

import contextlib
import io
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


@contextlib.contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A temporary folder with that commit's package in it, to be put on PYTHONPATH."""
    line = ["git", "archive", commit, "torchdiff"]
    archive = subprocess.run(line, cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        raise SystemExit(
            f"Cannot get the code of {commit} ({archive.stderr.decode().strip()}). "
            "Run this in a clone with the full history."
        )
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
            tar.extractall(folder, filter="data")
        yield Path(folder)
