"""What was guessed about how to read some recordings, in words for the user."""

from collections.abc import Sequence
from contextlib import suppress

from scusum.dates import Date
from scusum.durations import describe_seconds
from scusum.errors import ScusumError
from scusum.sources.discovery.glimpses import own_date
from scusum.sources.discovery.probe import dated_rate
from scusum.sources.preprocessing import Scale
from scusum.sources.recording import Recording
from scusum.sources.tables.inference import table_layout


def _date(recording: Recording, place: int) -> Date | None:
    return (recording.dates[place] if recording.dates else None) or own_date(recording.paths[place], recording.kind)


def guesses_about(
    recordings: Sequence[Recording], columns: Sequence[str] | None, scale: Scale | None = None
) -> list[str]:
    """The first table stands for the others."""
    if not recordings:
        return []
    if scale:
        shown = f"{scale[0]:g} is shown as black and {scale[1]:g} as white, a scale taken from the normal footage"
        return [f"{recordings[0].name}: {shown}", *guesses_about(recordings, columns)]
    first = recordings[0]
    if first.kind == "table":
        with suppress(ScusumError):
            layout = table_layout(first)
            return [f"{first.name}: {text}" for text in layout.notes(layout.present(first.name, columns)[0])]
        return []
    if not ((start := _date(first, 0)) and (last := _date(recordings[-1], -1))):
        return []
    # A regime's recordings, and several cameras', are not in time order.
    named = [date for each in recordings for date in each.dates if date]
    start, last = min(start, last, *named), max(start, last, *named)
    origin = "names" if first.dates else "EXIF data" if first.kind == "images" else "metadata"
    pace = f", a picture every {describe_seconds(1 / rate)}" if (rate := dated_rate(recordings)) else ""
    until = f" to {last.described()}" * (last != start)
    return [f"{first.name}: dated by the files' {origin}, from {start.described()}{until}{pace}"]
