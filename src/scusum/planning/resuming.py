"""Opening a run's saved state for a site that may have changed since, in any of the state's formats."""

from dataclasses import replace
from pathlib import Path
from typing import get_args

from scusum.detection.evidence.interface import UNKNOWN
from scusum.detection.members import Members
from scusum.detection.rule import RuleState
from scusum.detection.statistic import Statistic
from scusum.errors import ScusumError
from scusum.planning.earlier_order import in_earlier_order
from scusum.planning.setup import Setup
from scusum.planning.stream_setup import PARTS, StreamSetup, described_recordings
from scusum.runs.events import read_events
from scusum.runs.folder import STATE
from scusum.runs.history import History
from scusum.runs.state import Fingerprint, Learning, SavedState, StreamState, Tally, read_state
from scusum.runs.summary import read_summary
from scusum.scores.device import Arithmetic
from scusum.sources.observations import Cursor, Position
from scusum.storage import fingerprint

UNRECOGNISED = Fingerprint("", "", "", "", "", "", 0)


def _run_fingerprint(setup: Setup, names: list[str], stop_at_first: bool) -> str:
    """What formats up to version 2 have for a run of these streams."""
    sources = [setup.streams[name].source for name in names]
    recordings = [each for source in sources for each in described_recordings(source.recordings)]
    later_keys = [source.watch_from for source in sources], [source.idle and not source.camera for source in sources]
    whole = setup.whole_fingerprint(names), recordings, setup.site.freeze_after, stop_at_first
    return fingerprint(*whole, *(each for each in later_keys if any(each)))


def _upgrade(state: SavedState, setup: Setup, folder: Path) -> None:
    """One fingerprint covered the whole site. Where it no longer fits, the summary shows which streams are the same."""
    names, normals = list(state.streams), {}
    try:
        summary = read_summary(folder)
        normals = {each.stream: each.normal for each in summary.calibration.expectations}
        for name in summary.streams.keys() & names:
            state.streams[name].changes, state.streams[name].rate = (told := summary.streams[name]).changes, told.rate
    except ScusumError:
        # The summary is written again from the state.
        pass
    plans = {name: in_earlier_order(setup.site, name, plan) for name, plan in setup.streams.items()}
    setup, same = replace(setup, streams=plans).resuming(state.streams), []
    if setup.streams.keys() >= set(names):
        for arithmetic in get_args(Arithmetic):
            there = replace(setup, scoring=replace(setup.scoring, arithmetic=arithmetic))
            if state.fingerprint in (_run_fingerprint(there, names, stopping) for stopping in (False, True)):
                same = names
    if not same:
        asked = {name: (plan.request.normal, [*plan.request.changes]) for name, plan in setup.streams.items()}
        alike = [name for name, own in state.streams.items() if asked.get(name) == (normals.get(name), own.changes)]
        # If the summary shows no edit, any stream may be the one that changed.
        same = alike if alike != names else []
    # A live reader that failed was once taken to have finished.
    offline = History(read_events(folder)).offline if state.ending == "finished" else {}
    for name, own in state.streams.items():
        own.fingerprint = setup.fingerprint(name) if name in same else UNRECOGNISED
        if own.position.cursor.file:
            own.position = replace(own.position, cursor=replace(own.position.cursor, by_name=True))
        own.ended = state.ending == "finished" and name not in offline
        state.clock = max(state.clock, own.tally.seconds)
    state.fingerprint = ""


def saved_state(folder: Path, setup: Setup, stop_at_first: bool) -> SavedState | None:
    """None if no run has begun in this folder."""
    if not (folder / STATE).exists():
        return None
    if (state := read_state(folder)).fingerprint:
        _upgrade(state, setup, folder)
    if state.ending == "first alarm" and not stop_at_first:
        raise ScusumError(
            f"{folder}: cannot be resumed: it stopped at its first alarm, as asked. Start a new run with --overwrite."
        )
    return state


def take_over(state: StreamState, changes: list[str]) -> None:
    """From a first guard. Its alarm stands until the new signs, which are not the guard's, have shown it to be over."""
    rule, (own,) = state.rule, state.rule.statistics
    carried = replace(own, members=Members()) if own.raised else Statistic()
    if own.members.raised.any():
        carried.hand_down()
    statistics = [carried if each == UNKNOWN else Statistic() for each in changes]
    state.rule = RuleState(statistics, rule.alarm, told=rule.told, tampered=rule.tampered, places=rule.places)
    state.evidence, state.scores = [0.0] * len(changes), []


def begin_again(state: StreamState, setup: StreamSetup, differences: list[str]) -> str:
    """Clear what these differences make void, and say why. Recordings are read again; a live source goes on."""
    source, learning, (index, time) = setup.plan.source, state.learning, state.position.reached
    if state.fingerprint == UNRECOGNISED:
        reason = "an earlier scusum saved it, and the site has changed since"
        # What that one did not record is taken to be the same, or a folder's whole past would be read again.
        differences = [each for each in differences if each != "source"]
    else:
        reason = f"these have changed: {', '.join(PARTS[each] for each in differences)}"
    state.rule, state.learning, state.ended = RuleState([]), Learning(), False
    state.repeating_since, state.frozen, state.unscorable, state.absences = None, False, False, {}
    if not source.live:
        state.position, state.starts = Position(Cursor()), []
        state.tally = Tally(alarms=state.tally.alarms, routine=state.tally.routine)
        return reason
    if "model" not in differences and UNKNOWN in setup.hypotheses.changes and setup.site.calibration.method != "paper":
        state.learning = Learning(learning.learned, learning.last, missed=learning.missed)
    if "source" in differences or "input" in differences:
        # The file that was being read is counted in other observations now, and is read from its start.
        file = None if "source" in differences else state.position.cursor.file
        index, time = max(index, state.tally.observations), max(time, state.tally.seconds)
        state.position = Position(Cursor(index=index, time=time, file=file))
    return reason
