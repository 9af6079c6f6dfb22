"""Which alarms carry a taught name, on real footage with things pasted in. docs/quality.md has the results."""

import argparse
from pathlib import Path

from quality.naming import Bench, scenes

GROUPS = ("repeats", "other events", "tampering")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with the data sets")
    parser.add_argument("--out", type=Path, default=Path("results/naming"), help="models, clips and lessons go here")
    parser.add_argument("--only", nargs="+", choices=scenes(Path()), default=list(scenes(Path())))
    arguments = parser.parse_args()

    rows = [f"| scene | {' | '.join(GROUPS)} |", "|---" * (1 + len(GROUPS)) + "|"]
    for name in arguments.only:
        counts = Bench(name, scenes(arguments.data.resolve())[name], arguments.out.resolve()).measure()
        cells = [
            f"{counts[each, 'named']} of {counts[each, 'made']} ({counts[each, 'alarms']} alarms)" for each in GROUPS
        ]
        rows.append(f"| {name} | {' | '.join(cells)} |")
    print("\n".join(rows))


if __name__ == "__main__":
    main()
