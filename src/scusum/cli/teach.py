"""scusum teach"""

from pathlib import Path

from scusum.cli.terminal import say, show_table
from scusum.errors import ScusumError, command_line
from scusum.runs.events import NOT_NOTIFIED, describe_moment, is_notified
from scusum.runs.lessons import Lesson
from scusum.runs.summary import read_summary
from scusum.web.view import View, Viewer


def _taught_as(view: View, lesson: Lesson | None) -> str:
    return f"{lesson.described()}: {view.review.progress(lesson, view.running)}" if lesson else "-"


def _list(view: View) -> None:
    review, rows = view.review, []
    for alarm in (*reversed(view.history.alarms), *reversed(view.history.routine)):
        taught = _taught_as(view, review.by_alarm.get(alarm["key"]))
        change = review.described(alarm) + f" ({NOT_NOTIFIED})" * (not is_notified(alarm))
        change += " (routine)" * (alarm["event"] == "routine")
        rows.append((str(alarm["number"]), alarm["stream"], describe_moment(alarm), change, taught))
    for each in review.in_time_order:
        if each.alarm not in view.history.by_key and each == review.by_alarm[each.alarm]:
            rows.append(
                (each.alarm, each.stream, each.when, f"{each.place} (another run)".strip(), _taught_as(view, each))
            )
    show_table(("alarm", "stream", "at", "change", "taught as"), rows)


def run_teaching(
    run: Path, alarm: str | None, normal: bool, name: str | None, undo: bool, redo: bool = False, real: bool = False
) -> None:
    asked = {"normal": normal, "call": name is not None, "real": real, "undo": undo, "redo": redo}
    if sum(asked.values()) != (alarm is not None):
        raise ScusumError(
            "give an alarm's number with one of --normal, --call NAME, --real, --undo and --redo, or neither to list "
            "them."
        )
    read_summary(run)
    view = (viewer := Viewer(run)).view()
    if (review := view.review).lessons is None:
        raise ScusumError(review.trouble)
    if alarm is None:
        _list(view)
        return
    numbered = (*view.history.alarms, *view.history.routine)
    key = {str(each["number"]): each["key"] for each in numbered}.get(alarm.upper(), alarm)
    for problem, found in (
        ("nothing was taught with alarm", undo and review.by_alarm.get(key) not in review.taught),
        ("nothing was undone with alarm", redo and all(each.alarm != key for each in review.undone)),
        ("has no alarm", not (undo or redo) and key not in view.history.by_key),
    ):
        if found:
            raise ScusumError(f"{run}: {problem} {alarm}. {command_line('teach', run)} lists them.")
    if redo:
        key = next(each.key for each in reversed(review.undone) if each.alarm == key)
    lesson = review.act(max(asked, key=asked.__getitem__), key, name)
    what = "routine event" if isinstance(lesson.number, str) else "alarm"
    subject, view = f"{what} on {lesson.stream} at {lesson.when}", viewer.view(fresh=True)
    if undo:
        say(f"Undone: the {subject} is no longer {lesson.described()}. --redo takes that back.")
    else:
        say(f"The {subject} is taught as {_taught_as(view, lesson)}.")
    viewer.renew_report()
