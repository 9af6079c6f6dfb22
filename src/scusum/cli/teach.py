"""scusum teach"""

from pathlib import Path

from scusum.cli.terminal import say, show_table
from scusum.errors import ScusumError, command_line
from scusum.runs.events import describe_change, describe_moment
from scusum.runs.lessons import Lesson, alarm_key
from scusum.runs.summary import read_summary
from scusum.web.view import Viewer


def run_teaching(run: Path, alarm: str | None, normal: bool, name: str | None, undo: bool) -> None:
    if normal + (name is not None) + undo != (alarm is not None):
        raise ScusumError(
            "give an alarm's number with one of --normal, --call NAME and --undo, or neither to list them."
        )
    summary, view = read_summary(run), Viewer(run).view()
    if (lessons := view.lessons) is None:
        raise ScusumError(view.trouble)
    alarms = {str(each["number"]): each for each in view.history.alarms}

    def progress(lesson: Lesson | None) -> str:
        return f"{lesson.described()}: {lessons.progress(lesson, summary, view.running)}" if lesson else "-"

    if alarm is None:
        others, rows = dict(view.by_alarm), []
        for number, own in reversed(alarms.items()):
            taught = progress(others.pop(alarm_key(own), None))
            rows.append((number, own["stream"], describe_moment(own), describe_change(own), taught))
        earlier = [(key, each.stream, each.when, "(another run)", progress(each)) for key, each in others.items()]
        show_table(("alarm", "stream", "at", "change", "taught as"), [*earlier, *rows])
    elif undo and (lesson := view.by_alarm.get(alarm_key(alarms[alarm]) if alarm in alarms else alarm)):
        lessons.undo(lesson)
        say(f"Undone: the alarm on {lesson.stream} at {lesson.when} is no longer {lesson.described()}.")
    elif undo or alarm not in alarms:
        problem = "nothing was taught with alarm" if undo else "has no alarm"
        raise ScusumError(f"{run}: {problem} {alarm}. {command_line('teach', run)} lists them.")
    else:
        lesson = lessons.teach(run, alarms[alarm], name)
        say(f"The alarm on {lesson.stream} at {lesson.when} is taught as {progress(lesson)}.")
