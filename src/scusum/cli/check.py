"""scusum check"""

from scusum.cli.status import UNREAD
from scusum.cli.terminal import Meter, say, show_notes, show_table, warn
from scusum.durations import describe_seconds
from scusum.notify.targets import targets_of
from scusum.onboarding.check import check_site, draw_views
from scusum.site.schema import Site


def _described(rate: float | None) -> str:
    return "-" if not rate else f"{rate:.4g}/s" if rate > 0.05 else f"every {describe_seconds(1 / rate)}"


def run_check(site: Site, quick: bool) -> int:
    if site.notify:
        targets_of(site)
    with Meter("Reading") as meter:
        findings = check_site(site, quick, meter.update)
    show_table(
        ("source", "recordings", "length", "rate", "observations", "repeats", "problems"),
        (
            (
                each.title,
                each.recordings or "live",
                describe_seconds(each.seconds) if each.recordings and each.rate else "-",
                _described(each.rate),
                "-" if quick or not each.recordings else f"{each.observations:,}",
                f"{each.repeats / max(each.observations, 1):.0%}",
                len(each.problems),
            )
            for each in findings
        ),
    )
    show_notes((text for each in findings for text in each.notes), most=1000)
    show_notes(f"'{name}' is not checked: it has still to learn from its beginning" for name in site.newcomers)
    for each in findings:
        for problem in [*each.problems[:20], *each.remarks]:
            warn(f"{each.title}: {problem}")
    if picture := draw_views(findings, site.path.with_suffix(".check.png")):
        say(f"What the networks will see: {picture}")
    unread = any(each.problems for each in findings)
    say("The site file is valid" + (", but some footage cannot be read." if unread else "."))
    return UNREAD if unread else 0
