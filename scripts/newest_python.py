"""Print the path of the newest Python to be had: on the PATH, from pyenv, or from conda-forge through micromamba."""

import argparse
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

# It also runs on Python 2. A Python that cannot make a virtual environment fails it.
PROBE = "import ensurepip, sys, venv; print('%d %d %d %s' % tuple(sys.version_info[:4]))"


def installed() -> Iterator[Path]:
    yield Path(sys.executable)
    for folder in os.get_exec_path():
        yield from (path for path in Path(folder).glob("python3*") if re.fullmatch(r"python3(\.\d+)?", path.name))
    yield from Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv").glob("versions/*/bin/python3")


def from_conda_forge(folder: Path) -> list[Path]:
    if not (micromamba := shutil.which("micromamba")):
        return []
    action = "update" if (folder / "conda-meta").exists() else "create"
    options = ["--yes", "--quiet", "--prefix", str(folder), "--override-channels", "--channel", "conda-forge"]
    if subprocess.run([micromamba, action, *options, "python"], stdout=sys.stderr).returncode:
        print("micromamba failed, so only the Pythons that are already installed count.", file=sys.stderr)
    return [folder / "bin/python3"]


def version_of(python: Path) -> tuple[int, ...]:
    """Empty for a pre-release, and for one that does not run, such as a shim of pyenv's that is not selected."""
    try:
        *numbers, level = subprocess.run([python, "-c", PROBE], capture_output=True, text=True).stdout.split()
    except (OSError, ValueError):
        return ()
    return tuple(map(int, numbers)) if level == "final" else ()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where micromamba installs conda-forge's Python")
    print(max([*installed(), *from_conda_forge(parser.parse_args().folder.absolute())], key=version_of))
