"""The process that takes jobs beside live streams."""

import os
import time
from contextlib import closing
from dataclasses import dataclass

import pytest

from scusum.adaptation.refresher import Refresher
from scusum.errors import ScusumError


@dataclass
class Job:
    does: str = "nothing"

    def run(self, go_on):
        print("This must not get into the answer.")
        if self.does == "refuse":
            raise ScusumError("refused")
        if self.does == "crash":
            raise MemoryError("no room")
        time.sleep(600 * (self.does == "hang"))
        return os.getpid()


@pytest.mark.slow
def test_jobs_that_wait_share_a_process_and_a_crash_costs_only_its_own():
    with closing(Refresher(live=True, niceness=0)) as refresher:
        kinds = "nothing", "refuse", "nothing", "crash", "hang"
        first, refused, second, crashed, hung = (
            refresher.submit(Job(each), int, 0.5 if each == "hang" else None) for each in kinds
        )
        assert first.result() == second.result() != os.getpid() and str(refused.exception()) == "refused"
        assert "its process ended (MemoryError: no room)" in str(crashed.exception())
        assert "it took over" in str(hung.exception())
    assert refresher.child is None
