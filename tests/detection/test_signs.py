"""Which signs a new calibration has."""

import json

import numpy as np
import pytest
from scenes import write_site

from scusum import Detector, ScoreFunction, Stream, train_regimes
from scusum.planning.setup import Setup
from scusum.site.schema import load_site


def signs(site):
    """How many each source gives, in the site's first stream."""
    setup = Setup.load(load_site(site), print)
    unknown = setup.calibrate().hypotheses(next(iter(setup.streams))).candidate("unknown")
    found = {each.kind: len(each.least_margins) for each in unknown.sources}
    assert sum(found.values()) == len(unknown.centres)
    return found


def test_a_new_calibration_of_a_camera_has_places_even_if_a_release_trained_it(yard):
    site = write_site(yard, {"a": "quiet.mkv"}, ["unknown"])
    placed = {"window structure": 3, "optics": 2, "wide error": 1, "novel places": 1, "local speed": 1, "commotion": 1}
    assert signs(site) == placed
    card = json.loads((path := yard / "checkpoints/calm/model.json").read_text())
    del card["record"]
    path.write_text(json.dumps(card | {"format_version": 2}))
    assert signs(site) == placed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "sensors", "own", "kept"),
    [(300, 3, False, False), (300, 3, True, True), (28, 3, False, True), (300, 257, False, True)],
)
def test_a_tables_network_is_a_sign_where_no_joint_gaussian_stands_in_or_it_is_the_users(
    rows, sensors, own, kept, tmp_path
):
    normal = np.random.default_rng(0).standard_normal((rows, sensors))
    regimes = (
        {"calm": ScoreFunction(lambda x: -x)} if own else train_regimes({"calm": np.tile(normal, (2, 1))}, steps=2)
    )
    detector = Detector(regimes, {"a": Stream("calm")}, false_alarm_every=1000)
    detector.calibrate({"calm": normal})
    detector.save(tmp_path)
    assert ('"misfit"' in (tmp_path / "detector.json").read_text()) == kept
    detector.update({"a": normal[0]})
    assert np.isfinite(detector.scores["a", "unknown"]["calm"])
