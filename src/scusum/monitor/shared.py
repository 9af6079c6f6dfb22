"""What all the streams of a run share."""

from dataclasses import dataclass, field

from scusum.adaptation.refresher import Refresher
from scusum.monitor.workers.dealer import Dealer
from scusum.runs.disk_space import DiskSpace
from scusum.runs.events import Record
from scusum.runs.history import HistoryReader
from scusum.runs.lessons import Lessons
from scusum.runs.troubles import Troubles
from scusum.runs.writer import RunWriter


@dataclass(frozen=True)
class Shared:
    writer: RunWriter
    space: DiskSpace
    dealer: Dealer
    refresher: Refresher
    lesson_fitter: Refresher
    lessons: Lessons
    history: HistoryReader
    troubles: Troubles
    events: list[Record] = field(default_factory=list)
    rows: list[str] = field(default_factory=list)
    """Those that are still to be written."""
