"""Stored documents are ASCII, and lose nothing."""

import math
from dataclasses import dataclass

import pytest

from scusum.storage import read_document, write_document


@dataclass
class Document:
    name: str
    numbers: list[float]


@pytest.mark.parametrize("name", ["door", "Tür 门"])
def test_a_document_comes_back_whole_by_either_encoder(tmp_path, name):
    write_document(path := tmp_path / "a.json", own := Document(name, [-math.inf, 0.1 + 0.2, 1e-300, 1e22]), 1)
    assert path.read_bytes().isascii() and read_document(path, Document, 1, "") == own
