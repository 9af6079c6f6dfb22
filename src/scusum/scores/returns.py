"""What a user's network gives. It stands alone, so that reading a preset needs no torch."""

from typing import Literal

Returns = Literal["correction", "score"]
