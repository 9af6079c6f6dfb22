"""Layouts that no recorder is known to have, over cameras and times that are known."""

import random
import string

import pytest
from cards import SECONDS, at, clip, played, still, streams, view

from scusum.onboarding.groups import by_camera, groups_in

DATES = ["%Y%m%d{0}%H%M%S", "%Y-%m-%d{0}%H-%M-%S", "%Y{0}%m%d{0}%H%M%S", "%Y{0}%m{0}%d{0}%H{0}%M{0}%S", "%y%m%d_%H%M%S"]
FOLDERS = ["", "%Y-%m-%d/", "%Y/%m/%d/", "%Y%m%d/%H/", "%Y%m%d%H/"]
LABELS = [
    ["F", "R", "I"],
    ["front", "rear", "left_side"],
    ["cam1", "cam2", "cam10"],
    ["CH01", "CH02", "CH03"],
    ["00", "10", "20"],
]


def invent(folder, seed):
    """Each camera's files in the order in which they were made. Its lens is turned or covered at the end."""
    chance = random.Random(seed)

    def word():
        return "".join(chance.choices(chance.choice([string.ascii_uppercase, string.ascii_lowercase]), k=4))

    write, ending = chance.choice([(clip, ".mp4"), (still, ".jpg")])
    in_names, separator, count = chance.random() < 0.6, chance.choice("_-. "), chance.randint(5, 9)
    labels = chance.choice(LABELS)[: chance.randint(1, 3)]
    above = "".join(f"{word()}/" for _ in range(chance.randint(0, 2)))
    dated = chance.choice(FOLDERS) if in_names else ""
    label_at = chance.choice(["outer", "inner", "name", "name"]) if len(labels) > 1 else None
    fields = ["prefix"] * chance.randint(0, 1) + ["date"] * in_names + ["label"] * (label_at == "name")
    fields += ["counter"] * (not in_names or chance.random() < 0.5)
    chance.shuffle(fields)
    date, width = chance.choice(DATES).format(chance.choice("_-")), chance.randint(3, 5)
    first = chance.choice([1, 10**width - chance.randint(1, count)])
    prefixes = [word()] * count if len(labels) > 1 else [word()] * chance.randint(2, count) + [word()] * count
    step, start = SECONDS * chance.choice([1, 1, 6, 200]), chance.choice([0, 3600 - 30, 14 * 3600 - 30])
    lag, tampered = chance.choice([0, 0, 1]) * in_names, chance.choice([None, 99])
    cameras = []
    for camera, label in enumerate(labels):
        cameras.append([])
        for number in range(count):
            moment = at(start + step * number + lag * camera)
            parts = {"prefix": prefixes[number], "date": moment.strftime(date), "label": label}
            parts["counter"] = f"{(first + number) % 10**width:0{width}}"
            outer, inner = (f"{label}/" * (label_at == place) for place in ("outer", "inner"))
            name = f"{above}{outer}{moment.strftime(dated)}{inner}{separator.join(map(parts.get, fields))}{ending}"
            picture = view(tampered if camera == 0 and number >= count - 2 else camera)
            cameras[-1].append(write(folder / name, picture, None if in_names else moment))
    return cameras


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_each_camera_is_one_stream_in_the_order_of_its_times(tmp_path, seed):
    cameras = invent(folder := tmp_path / "card", seed)
    assert sorted(streams(folder).values()) == sorted(cameras)
    groups = by_camera(groups_in(folder, lambda text: None))
    assert sorted(played(each.path)[0] for each in groups.values()) == sorted(cameras)
