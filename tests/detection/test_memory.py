"""Which excursions repeat an earlier one."""

import pytest
from scenes import scene, write_site, write_video
from sessions import detect, events

from scusum.detection.routine import Memory, Raised

RUN_LENGTH = 1000


def excursion(memory, start, sign=0, height=8, length=20, places=(), barred=False):
    """For how many of its observations it was a repeat."""
    repeats = 0
    for index in range(start, start + length):
        memory.observe(index, [Raised(sign, height, 1.25 * height, start, True, places)], barred, RUN_LENGTH)
        repeats += memory.repeats()
    memory.observe(start + length, [], False, RUN_LENGTH)
    return repeats


@pytest.mark.parametrize(
    ("first", "second", "repeats"),
    [
        ({}, {}, 20),
        ({}, {"height": 10}, 20),
        ({}, {"height": 10.1}, 0),
        ({}, {"length": 100}, 40),
        ({}, {"sign": 1}, 0),
        ({"barred": True}, {}, 0),
        ({"places": [17, 18]}, {"places": [0, 35]}, 20),
        ({"places": [17, 18]}, {"places": [18, 20]}, 0),
        ({"places": [15]}, {"places": [16]}, 0),
        ({}, {"start": 2020}, 20),
        ({}, {"start": 2021}, 0),
    ],
)
def test_the_next_must_be_taller_longer_elsewhere_or_much_later(first, second, repeats):
    memory = Memory()
    assert (excursion(memory, 0, **first), excursion(memory, **{"start": 100} | second)) == (0, repeats)


def test_repeats_keep_an_episode_in_memory_but_cannot_grow_by_small_steps():
    memory = Memory()
    found = [excursion(memory, 1500 * number, height=height) for number, height in enumerate([8, 9, 10, 11, 12])]
    assert found == [0, 20, 20, 0, 20]


def test_a_thing_is_routine_only_where_it_has_been_and_a_cover_never_is(yard):
    frames = scene(("calm", 290), ("covered", 12), ("calm", 40), ("covered", 12), seed=3)
    for start, column in ((20, 46), (110, 46), (200, 6)):
        for frame in frames[start : start + 12]:
            frame[4:14, column : column + 10] = (250, 250, 30)
    write_video(yard / "things.mkv", frames)
    run = detect(write_site(yard, {"a": "things.mkv"}, ["unknown"], adapt="off"))
    story = [(each["event"], each["seen"], each["onset_index"]) for each in events(run) if each["event"] != "cleared"]
    assert story == [
        ("alarm", "something new", 20),
        ("routine", "something new", 110),
        ("alarm", "something new", 200),
        ("alarm", "covered", 290),
        ("alarm", "covered", 342),
    ]
