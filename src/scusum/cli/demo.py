"""scusum demo"""

from pathlib import Path

from scusum.cli.detect import run_detection
from scusum.cli.terminal import Meter, say
from scusum.cli.train import run_training
from scusum.demo.site import CHANGE, CHANGE_TIME, CHANGED_CAMERA, write_demo_site
from scusum.durations import describe_clock
from scusum.errors import ScusumError
from scusum.runs.events import read_events
from scusum.site.schema import load_site


def run_demo(out: Path, steps: int, overwrite: bool) -> int:
    if not overwrite and any(out.glob("[!.]*")):
        raise ScusumError(f"{out}: already exists and is not empty. Use --overwrite, or another --out.")
    say(f"Drawing a street, three events and three cameras into {out}.")
    with Meter("Drawing") as meter:
        site = load_site(write_demo_site(out, steps, meter.update))
    status = run_training(site, []) or run_detection(site, out / "run", overwrite=overwrite)
    say(f"Drawn: a {CHANGE} on {CHANGED_CAMERA} from {describe_clock(CHANGE_TIME)}, and nothing on the others.")
    alarms = [event for event in read_events(out / "run") if event["event"] == "alarm"]
    found = [f"{alarm['change']} on {alarm['stream']} at {describe_clock(alarm['time'])}" for alarm in alarms]
    say(f"Found: {'; '.join(found) or 'nothing'}.")
    return status
