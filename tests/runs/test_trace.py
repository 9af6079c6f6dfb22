"""It needs no torch, so that CI also runs it on the newest Python, whose csv module is stricter."""

import csv

import pytest

from scusum.runs.trace import row_prefix


@pytest.mark.parametrize("stream", ["door", "a,b", 'say "a"', "a;b"])
def test_a_rows_prefix_is_two_cells(stream):
    assert list(csv.reader([row_prefix(stream, "van") + "1,2"])) == [[stream, "van", "1", "2"]]
