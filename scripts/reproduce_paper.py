"""The paper's experiments and figures. docs/paper.md has the results."""

import argparse
import json
from pathlib import Path

from paper import rbm, video, video_cases

SCENES = {"room": video_cases.room, "crowd": video_cases.crowd}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder with room/ and crowd/; without it video is left out")
    parser.add_argument("--only", choices=["rbm", *SCENES], help="one experiment")
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    parser.add_argument("--models", type=Path, default=Path("results/paper"), help="for the video networks and runs")
    parser.add_argument("--paths", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0, help="draws the machine's weights")
    arguments = parser.parse_args()
    if arguments.only in SCENES and not arguments.data:
        parser.error(f"--only {arguments.only} needs --data")

    arguments.out.mkdir(parents=True, exist_ok=True)
    if arguments.only in (None, "rbm"):
        results = rbm.run(arguments.paths, arguments.seed)
        (arguments.out / "rbm.json").write_text(json.dumps(results))
        rbm.draw(results, arguments.out / "rbm.png")
        print(*rbm.findings(results), sep="\n", flush=True)
    for name, cases in SCENES.items():
        if arguments.data and arguments.only in (None, name):
            video.run([*cases(arguments.data.resolve())], arguments.models.resolve(), arguments.out / f"{name}.png")
    print(f"The figures are in {arguments.out}")


if __name__ == "__main__":
    main()
