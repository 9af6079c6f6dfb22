"""Install the project for this Python, with the newest release of each dependency in pyproject.toml."""

import argparse
import re
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
TORCH = {"lightning", "torch", "torchvision"}


def install(*arguments: str) -> int:
    # Building from source would take minutes, and compiling every module takes longer than installing it.
    options = ["--quiet", "--upgrade", "--upgrade-strategy=eager", "--prefer-binary", "--no-compile"]
    return subprocess.run([sys.executable, "-m", "pip", "install", *options, *arguments]).returncode


def install_newest(with_torch: bool) -> int:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras, own = project["optional-dependencies"], f"{project['name']}["
    needed = [each for each in (*project["dependencies"], *extras["dev"]) if not each.startswith(own)]
    needed = [each for each in needed if with_torch or re.split(r"[^\w.-]", each)[0] not in TORCH]
    if status := install(*needed) or install("--no-deps", "--editable", str(ROOT)):
        return status
    tested = [name for each in extras["dev"] if each.startswith(own) for name in re.findall(r"\w+", each[len(own) :])]
    for name in tested if with_torch else []:
        # Some libraries come out for a new Python months after it.
        if install("--only-binary=:all:", *extras[name]):
            print(f"The {name} extra does not install on this Python, so its tests will skip.", file=sys.stderr)
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--without-torch", action="store_true", help="leave out torch, what needs it, and the extras")
    sys.exit(install_newest(not parser.parse_args().without_torch))
