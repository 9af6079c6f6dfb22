"""Print pip constraints that hold each dependency in pyproject.toml at its lower bound."""

import re
import tomllib
from pathlib import Path


def oldest_versions(pyproject: Path) -> list[str]:
    project = tomllib.loads(pyproject.read_text(encoding="utf-8"))["project"]
    extras = (each for extra in project["optional-dependencies"].values() for each in extra)
    bounds = (re.match(r"([\w.-]+)[^;]*?>=\s*([\w.]+)", each) for each in (*project["dependencies"], *extras))
    return [f"{bound[1]}=={bound[2]}" for bound in bounds if bound]


if __name__ == "__main__":
    print(*oldest_versions(Path(__file__).parents[1] / "pyproject.toml"), sep="\n")
