"""Run the tests with the lowest version of each dependency that pyproject.toml declares.

It makes an environment of its own, and so takes a download of torch. Arguments go to pytest.
"""

import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]


def lowest() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    declared = [*project["dependencies"], *project["optional-dependencies"]["itk"]]
    return [requirement.replace(">=", "==") for requirement in declared]


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = Path(folder, "bin", "python")
        subprocess.run(
            [python, "-m", "pip", "install", "--quiet", *lowest(), "-e", f"{ROOT}[dev]"], check=True
        )
        return subprocess.run(
            [python, "-m", "pytest", *sys.argv[1:]], cwd=ROOT, check=False
        ).returncode


if __name__ == "__main__":
    sys.exit(main())
