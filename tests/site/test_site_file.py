"""Site files, however they were saved."""

import pytest
from text_files import SAVED, SITE, saved

from scusum import ScusumError
from scusum.site.schema import load_site
from scusum.sources.preprocessing import Preprocessing


@pytest.mark.parametrize("form", SAVED)
def test_site_files(tmp_path, form):
    site = load_site(saved(tmp_path / "site.yaml", SAVED[form](SITE)))
    assert {name: each.changes for name, each in site.streams.items()} == {"01": ["café", "unknown"], "no": ["unknown"]}
    assert site.preprocessing("café") == Preprocessing(5, "motion", (0, 0.14, 1, 1))
    clip = site.regimes["café"].footage[1]
    assert (clip.path, clip.start, clip.end) == (str(tmp_path / "a.avi"), 0.7, 90)


@pytest.mark.parametrize(
    "text", ["8h", "8 hours", "8H", "480 min", "7h 60m", "8,0 h", "28800", "2.88e4", "28800 ticks"]
)
def test_intervals(tmp_path, text):
    interval = load_site(saved(tmp_path / "site.yaml", SITE.replace("8h", text))).false_alarm_every
    assert (interval.length, interval.in_ticks) == (28800, text.startswith("2"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("streams:", "stream:", "line 8: stream: .*Did you mean 'streams'"),
        ("start:", "strat:", "line 6: .*Did you mean 'start'"),
        ("normal: day}", "normal: dya}", "line 10: streams.no.normal: .*Did you mean 'day'"),
        ("8h", "8 parsecs", "line 1: .*not a duration"),
        ("8h", "1,000", "line 1: .*not a duration"),
        ("8h", "0", "line 1: .*out of range"),
        ("fps: 5", "fps: -1", "line 2: input.fps: .*greater than 0"),
        ("0.14, 1, 1", "32, 320, 240", "line 2: .*fractions"),
        ("  no:", "  01:", "line 10: '01' appears twice"),
        ("source: door, ", "", "line 9: streams.01: 'source' is missing"),
        ("  day:", "\tday:", "line 4: is not valid YAML"),
        ("door", "[" * 20 + "]" * 20, "nests more than"),
        ("door", "[" * 50_000, "nest"),
        ("8h", "&a [*a]", "aliases expand"),
        ("8h", "8h" + " " * (9 << 20), "larger than"),
    ],
    ids=lambda value: value[:20],
)
def test_site_problems_name_the_line_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(ScusumError, match=message):
        load_site(saved(tmp_path / "site.yaml", SITE.replace(old, new)))


@pytest.mark.slow
def test_too_many_streams(tmp_path):
    with pytest.raises(ScusumError, match="20,002 streams"):
        load_site(saved(tmp_path / "site.yaml", SITE + "".join(f"  s{n}: x\n" for n in range(20_000))))


def test_a_legacy_code_page_is_named(tmp_path):
    with pytest.raises(ScusumError, match=r"line 5: .*Save the site file as UTF-8"):
        load_site(saved(tmp_path / "site.yaml", SITE.encode("cp1252")))
