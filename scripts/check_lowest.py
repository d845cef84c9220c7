"""Run the tests with the lowest version of each dependency that pyproject.toml declares.

It keeps an environment of its own in .venv-lowest, which takes some gigabytes. Arguments go to pytest.
"""

import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]


def lowest() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    declared = [*project["dependencies"], *project["optional-dependencies"]["itk"]]
    return [requirement.replace(">=", "==") for requirement in declared]


def main() -> int:
    folder = ROOT / ".venv-lowest"
    if not folder.exists():
        venv.create(folder, with_pip=True)
    python = folder / "bin" / "python"
    install = [python, "-m", "pip", "install", "--quiet", "--no-compile"]
    subprocess.run([*install, *lowest(), "-e", f"{ROOT}[dev]"], check=True)
    return subprocess.run([python, "-m", "pytest", *sys.argv[1:]], cwd=ROOT, check=False).returncode


if __name__ == "__main__":
    sys.exit(main())
