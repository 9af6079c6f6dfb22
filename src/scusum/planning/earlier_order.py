"""A run that a release up to 8f24c1d began goes on in that release's order, in which its position is counted."""

from contextlib import suppress
from dataclasses import replace

from scusum.errors import ScusumError
from scusum.planning.stream_plans import StreamPlan
from scusum.planning.stream_setup import reads_on
from scusum.runs.state import StreamState
from scusum.site.schema import Site
from scusum.sources.discovery.recordings import discover


def in_earlier_order(site: Site, name: str, plan: StreamPlan) -> StreamPlan:
    source, stream = plan.source, site.streams[name]
    entries = site.hinted(stream.source, stream.normal)
    with suppress(ScusumError):
        if not source.camera and (found := discover(entries, as_before=True)) != discover(entries):
            note = (
                f"{entries[0].path}: an earlier scusum began this run by the files' names, so its dates may run "
                "backwards and copies may be read; --overwrite starts again without that"
            )
            listed = () if source.followed else tuple(found)
            return replace(plan, source=replace(source, recordings=listed), notes=(note,))
    return plan


def in_saved_order(site: Site, name: str, plan: StreamPlan, state: StreamState | None) -> StreamPlan:
    if not (state and state.fingerprint):
        return plan
    if reads_on(plan.source, state.fingerprint) and not state.position.cursor.by_name:
        return plan
    earlier = in_earlier_order(site, name, plan)
    return earlier if reads_on(earlier.source, state.fingerprint) else plan
