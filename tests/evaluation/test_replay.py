"""How much of a run `evaluate` counts as normal."""

import math

import pytest
from scenes import write_site
from sessions import detect

from scusum.evaluation.replay import evaluate_run
from scusum.evaluation.truth import TruthRow
from scusum.site.schema import load_site


def test_a_change_is_over_once_the_next_begins(plant):
    site = write_site(plant, {"a": "changing.csv"}, tables=True)
    run, interval = detect(site), load_site(site).false_alarm_every

    def normal_seconds(*changes):
        truth = [TruthRow("truth.csv", "a", time, None, end, None) for time, end in changes]
        return evaluate_run(run, truth, interval).normal_length

    # The table is 320 s long.
    assert normal_seconds((100, math.inf), (200, 240)) == pytest.approx(100 + 80)
    assert normal_seconds((200, 240), (100, 300)) == pytest.approx(100 + 80)
    assert normal_seconds((100, 120), (200, math.inf)) == pytest.approx(100 + 80)
    assert normal_seconds((100, 120), (100, 140)) == pytest.approx(100 + 180)
