"""Truth files, however they were saved."""

import math

import pytest
from text_files import SITE, TABULATED, saved

from scusum import ScusumError
from scusum.evaluation.truth import read_truth
from scusum.site.schema import load_site

TRUTH = "stream,time,change\n01,12.5,café\nno,60,\n"


@pytest.mark.parametrize("form", TABULATED)
def test_truth_files(tmp_path, form):
    site = load_site(saved(tmp_path / "site.yaml", SITE))
    truth = read_truth(saved(tmp_path / "truth.csv", TABULATED[form](TRUTH)), site)
    assert [(each.stream, each.time, each.end, each.change) for each in truth] == [
        ("01", 12.5, math.inf, "café"),
        ("no", 60, math.inf, None),
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("no,", "n0o,", "line 3: .*Did you mean 'no'"), ("time", "tme", "Did you mean 'time'"), ("60", "soon", "line 3")],
)
def test_truth_problems(tmp_path, old, new, message):
    with pytest.raises(ScusumError, match=message):
        read_truth(saved(tmp_path / "t.csv", TRUTH.replace(old, new)), load_site(saved(tmp_path / "site.yaml", SITE)))
