"""A saved W&B workspace for one site."""

import importlib.util
from typing import Any

from scusum.errors import ScusumError
from scusum.reporting.wandb.run import group_of, has_credentials
from scusum.site.schema import Site


def build_dashboard(site: Site) -> Any:
    if importlib.util.find_spec("wandb_workspaces") is None:
        raise ScusumError("the dashboard needs scusum's `dashboard` extra: pip install '.[dashboard]'")
    if site.wandb is None or site.wandb.entity is None:
        raise ScusumError(f"{site.path}: wandb.entity is missing. Add it: wandb: {{project: ..., entity: ...}}")
    from wandb_workspaces import workspaces
    from wandb_workspaces.reports import v2 as panels

    def lines(title: str, pattern: str, x: str) -> Any:
        return panels.LinePlot(title=title, x=x, metric_regex=pattern)

    step = "trainer/global_step"
    sections = {
        "Detection": [
            lines("Statistic of each stream", "^statistic/", "stream_time"),
            panels.WeavePanelSummaryTable(table_name="alarms"),
            panels.ScalarChart(title="Routine events", metric="routine_count"),
            panels.ScalarChart(title="Unread stretches", metric="unread"),
        ],
        "Calibration": [lines("Separation", "^separation/", "Step")],
        "Training": [
            lines("Training and held-out loss", "^loss/(training|held_out)$", step),
            lines("Held-out loss by noise level", "^loss/held_out_sigma_", step),
            lines("Throughput", "^throughput/", step),
            panels.MediaBrowser(media_keys=["denoised"]),
        ],
    }
    return workspaces.Workspace(
        entity=site.wandb.entity,
        project=site.wandb.project,
        name=f"scusum {group_of(site)}",
        sections=[workspaces.Section(name=name, panels=own, is_open=True) for name, own in sections.items()],
        runset_settings=workspaces.RunsetSettings(filters=f"Metric('Group') == {group_of(site)!r}"),
        auto_generate_panels=True,
    )


def save_dashboard(site: Site) -> str:
    workspace = build_dashboard(site)
    from wandb.errors import AuthenticationError

    try:
        if not has_credentials():
            raise ScusumError("saving a dashboard needs W&B's server. Run `wandb login`, or set WANDB_API_KEY.")
    except AuthenticationError as error:
        raise ScusumError(f"W&B cannot use its credentials ({error}). Run `wandb login`.") from None
    try:
        return str(workspace.save().url)
    except Exception as error:
        raise ScusumError(f"W&B did not save the dashboard ({error}). Check wandb.entity and wandb.project.") from None
