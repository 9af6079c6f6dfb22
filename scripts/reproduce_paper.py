"""The paper's experiments and figures. docs/paper.md has the results."""

import argparse
import json
from pathlib import Path

from paper import rbm, video


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder with room/; without it the video part is left out")
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    parser.add_argument("--models", type=Path, default=Path("results/quality/test"), help="for the room's networks")
    parser.add_argument("--paths", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0, help="draws the machine's weights")
    arguments = parser.parse_args()

    arguments.out.mkdir(parents=True, exist_ok=True)
    results = rbm.run(arguments.paths, arguments.seed)
    (arguments.out / "rbm.json").write_text(json.dumps(results))
    rbm.draw(results, arguments.out / "rbm.png")
    print(*rbm.findings(results), sep="\n", flush=True)
    if arguments.data:
        print(*video.run(arguments.data.resolve(), arguments.models.resolve(), arguments.out / "video.png"), sep="\n")
    print(f"The figures are in {arguments.out}")


if __name__ == "__main__":
    main()
