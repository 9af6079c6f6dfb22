"""A drawn street with people walking in it, and three things that can happen there."""

from collections.abc import Iterator
from functools import cache

import cv2
import numpy as np

WIDTH, HEIGHT, RATE = 256, 192, 10
PAVEMENT, ROAD = (104, 128), (136, 186)
"""The rows that feet stand on."""
PARADE_BOX = (0.0, 0.58, 1.0, 1.0)
_FRONTS = ((150, 72, 60), (196, 170, 120), (142, 30, 36), (92, 108, 132))
_FLAG = ((20, 150, 70), (240, 240, 235), (245, 130, 30))

Colour = tuple[int, ...]


@cache
def _backdrop(night: bool) -> np.ndarray:
    picture = np.full((HEIGHT, WIDTH, 3), (168, 198, 226), np.uint8)
    picture[96:], picture[130:] = (172, 166, 156), (88, 88, 94)
    for left in range(6, WIDTH, 40):
        cv2.line(picture, (left, 160), (left + 18, 160), (215, 215, 205), 2)
    for number, colour in enumerate(_FRONTS):
        cv2.rectangle(picture, (64 * number, 12 + 7 * (number * 3 % 4)), (64 * number + 63, 98), colour, -1)
    picture = (picture * (0.25, 0.25, 0.4)).astype(np.uint8) if night else picture
    for left in range(0, WIDTH, 64):
        glass = (255, 200, 90) if night else (58, 74, 92)
        for column in (8, 27, 46):
            cv2.rectangle(picture, (left + column, 42), (left + column + 10, 57), glass, -1)
        cv2.rectangle(picture, (left + 7, 70), (left + 38, 90), glass, -1)
        cv2.rectangle(picture, (left + 45, 70), (left + 57, 98), (48, 34, 28), -1)
    return picture


def _person(picture: np.ndarray, x: float, y: float, coat: Colour, stride: float, light: float) -> None:
    column, row = round(x), round(y)
    skin, legs, coat = (tuple(int(light * each) for each in colour) for colour in ((226, 182, 150), (36, 38, 52), coat))
    for swing in (stride, -stride):
        cv2.line(picture, (column, row - 8), (round(x + 3 * swing), row), legs, 2, cv2.LINE_AA)
    cv2.ellipse(picture, (column, row - 13), (4, 7), 0, 0, 360, coat, -1, cv2.LINE_AA)
    cv2.circle(picture, (column, row - 22), 3, skin, -1, cv2.LINE_AA)


def street_frames(events: list[tuple[str, float]], seed: int) -> Iterator[np.ndarray]:
    """RGB frames of each (event, seconds) in turn. Events: street (nothing), pub_night, parade, scuffle."""
    generator = np.random.default_rng(seed)
    walkers = 9
    places, rows = generator.uniform(0, WIDTH, walkers), generator.uniform(*PAVEMENT, walkers)
    speeds = generator.uniform(0.8, 2.2, walkers) * generator.choice([-1, 1], walkers)
    coats = generator.integers(30, 220, (walkers, 3))
    phases = generator.uniform(0, 2 * np.pi, 48)
    grain = generator.normal(0, 3, (2 * HEIGHT, 2 * WIDTH, 3)).astype(np.int16)
    scenes = [event for event, seconds in events for _ in range(round(seconds * RATE))]
    for tick, event in enumerate(scenes):
        places += speeds
        for gone in np.flatnonzero(np.abs(places - WIDTH / 2) > WIDTH / 2 + 12):
            speeds[gone] = generator.uniform(0.8, 2.2) * generator.choice([-1, 1])
            places[gone] = WIDTH / 2 - np.sign(speeds[gone]) * (WIDTH / 2 + 10)
            rows[gone], coats[gone] = generator.uniform(*PAVEMENT), generator.integers(30, 220, 3)
        people = [(x, y, tuple(coat), np.sin(x / 3)) for x, y, coat in zip(places, rows, coats, strict=True)]
        sway = np.sin(phases + tick * (0.9 if event == "scuffle" else 0.15) * (1 + phases / 10))
        if event == "pub_night":
            people += [(118 + 5 * n + 3 * sway[n], 106 + n * 7 % 20, (200, 90 + 8 * n, 80), 0.3) for n in range(18)]
        elif event == "scuffle":
            people += [(46 + 5 * n + 9 * sway[n], 140 + n * 11 % 30, (40 + 14 * n, 30, 40), sway[n]) for n in range(12)]
        elif event == "parade":
            for n in range(48):
                x = (n // 3 * 17 + 1.3 * tick + 20 * phases[0] + 2 * sway[n]) % (WIDTH + 16) - 8
                people.append((x, ROAD[0] + 12 + n % 3 * 18, _FLAG[n // 3 % 4 % 3], np.sin(x / 3)))
        picture = _backdrop(event == "pub_night").copy()
        for x, y, coat, stride in sorted(people, key=lambda person: person[1]):
            _person(picture, x, y, coat, stride, 0.6 if event == "pub_night" else 1.0)
        # Clouds pass, and the sensor adds its noise.
        picture = cv2.convertScaleAbs(picture, alpha=1 + 0.03 * np.sin(tick / 70 + phases[1]))
        top, left = generator.integers(HEIGHT), generator.integers(WIDTH)
        yield cv2.add(picture, grain[top : top + HEIGHT, left : left + WIDTH], dtype=cv2.CV_8U)
