"""What a lesson that calls an event real tells the stream's rule."""

from scusum.detection.event import Event
from scusum.detection.evidence.interface import UNKNOWN, Box
from scusum.detection.routine import Kind
from scusum.runs.lessons import Lesson
from scusum.site.zone_map import in_view


def kind_of(lesson: Lesson, crop: Box) -> Kind:
    """A lesson's box is in the whole frame, and the rule's are in the cropped picture."""
    box = lesson.box and tuple(in_view(lesson.box, crop).ravel().tolist())
    seen, where = lesson.seen or None, None if lesson.sensors else lesson.place or None
    moment = lesson.stream, 0, lesson.alarm_time
    return Kind.of(Event("alarm", *moment, UNKNOWN, seen=seen, where=where, sensors=lesson.sensors, box=box))
