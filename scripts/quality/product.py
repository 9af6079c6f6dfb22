"""Detection by the product's own loop, which adapts, and the handing of what it learned to tampered clips."""

import shutil
from collections.abc import Mapping
from pathlib import Path

from quality.command import read_run
from quality.readings import Detection, calibrate
from scusum.adaptation.promoted_folders import promoted_folder
from scusum.monitor.site import Options, SiteWatch
from scusum.planning.setup import Setup
from scusum.runs.folder import learned_folder
from scusum.runs.listener import Listener
from scusum.runs.state import StreamState


class History(Listener):
    """Keeps all that a run learns, under the index from which it was used."""

    def __init__(self, run: Path) -> None:
        self.run, self.known = run, {""}

    def progress(self, streams: Mapping[str, StreamState]) -> None:
        for name, state in streams.items() if len(streams) == 1 else ():
            if (learned := state.learning.learned) not in self.known:
                self.known.add(learned)
                target = self.run / "history" / str(state.learning.refreshed + 1)
                shutil.copytree(learned_folder(self.run, name) / learned, target)

    def warning(self, text: str) -> None:
        print(text)


def detect(setup: Setup, apart: bool, follows: str | None, moments: Mapping[str, int]) -> Detection:
    """Each stream in `moments` starts from what the case that this one `follows` knew at that index."""
    runs = setup.site.path.parent / "runs"
    shutil.rmtree(run := runs / setup.site.path.stem, ignore_errors=True)
    history = {int(path.name): path for path in (runs / str(follows) / "history").glob("*")}
    for name, moment in moments.items():
        (folder := promoted_folder(setup.site, name)).unlink(missing_ok=True)
        if earlier := [index for index in history if index <= moment]:
            folder.parent.mkdir(exist_ok=True)
            folder.symlink_to(history[max(earlier)])
    SiteWatch(setup, calibrate(setup, apart), run, Options(listeners=[] if follows else [History(run)])).run()
    # Tampered clips are many, and each has a copy of its model.
    shutil.rmtree(run / "learned", ignore_errors=True)
    return read_run(run)
