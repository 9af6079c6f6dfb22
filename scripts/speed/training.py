"""How long a camera takes to train and to refresh, and the demo to run. An earlier checkout can be timed beside."""

import json
import shutil
from collections.abc import Iterator
from pathlib import Path

from speed import cameras, whole

# Ten minutes are what `scusum watch` learns from, and then also the time between refreshes.
SECONDS, PERIODS = 600, 4


def _site(folder: Path, home: Path, adapt: bool) -> Path:
    own = cameras.FORMATS[0]
    # Other people walk in each period, so that each has drifted and is refreshed.
    watched = [cameras.recording(folder, own, SECONDS + 20, seed) for seed in range(10, 10 + PERIODS)]
    settings = {
        "false_alarm_every": "24h",
        "regimes": {"normal": cameras.clip(folder, own, 9, SECONDS)},
        "streams": {"camera": {"source": watched, "normal": "normal"}},
    }
    home.mkdir(exist_ok=True)
    (path := home / "site.yaml").write_text(json.dumps(settings | ({} if adapt else {"adapt": "off"}), default=str))
    return path


def _times(folder: Path, checkout: Path | None) -> list[float]:
    shutil.rmtree(home := folder / "training", ignore_errors=True)

    def seconds(*arguments: object) -> float:
        return whole.scusum(*arguments, checkout=checkout).seconds

    site = _site(folder, home, True)
    training, calibration = seconds("train", site), seconds("calibrate", site)
    adapting = seconds("detect", site, "--out", home / "adapting")
    frozen = seconds("detect", _site(folder, home, False), "--out", home / "frozen")
    refreshes = json.loads((home / "adapting/summary.json").read_text())["streams"]["camera"]["refreshes"]
    if not refreshes:
        raise SystemExit("The camera was never refreshed, so a refresh could not be timed.")
    refresh = (adapting - frozen) / refreshes
    return [training, calibration, training + calibration, refresh, seconds("demo", "--out", home / "demo")]


def rows(folder: Path, earlier: Path | None) -> Iterator[str]:
    yield "| seconds | `train` | `calibrate` | both | a refresh | `demo` |\n|---|---|---|---|---|---|"
    for checkout in (None, earlier) if earlier else (None,):
        figures = [f"{each:.1f}" for each in _times(folder, checkout)]
        yield f"| {' | '.join([checkout.name if checkout else 'this version', *figures])} |"
