"""A W&B run that never prompts, never blocks for long, and cannot end the work it records."""

import os
import shlex
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scusum.errors import redact
from scusum.site.schema import Site

if TYPE_CHECKING:
    from lightning.pytorch.loggers import WandbLogger

TIMEOUT_SECONDS, UPLOAD_SECONDS = 20, 60
_offline_runs: list[Path] = []
_assigned_runs: list["WandbRun"] = []


def is_assigned_a_run() -> bool:
    """A sweep's agent names one run for the whole command, and wandb gives that name to every run that is started."""
    return bool(os.environ.get("WANDB_RUN_ID"))


def _quieten() -> None:
    """wandb reads these once, when it is first used."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    os.environ.setdefault("WANDB_SILENT", "true")


def has_credentials() -> bool:
    """Only wandb knows where its version keeps them, and for which server. This does not ask the server."""
    _quieten()
    import wandb

    return wandb.login(prompt=False, verify=False)


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {redact(str(error))[:200]}"


def group_of(site: Site) -> str:
    assert site.wandb is not None
    return site.wandb.group or f"{site.path.parent.name}-{site.path.stem}"


def announce_offline_runs(say: Callable[[str], None]) -> None:
    """At a command's end: finish any run that it was assigned, and say how to upload what was recorded offline."""
    while _assigned_runs:
        _assigned_runs.pop().finish()
    if _offline_runs:
        folder = shlex.quote(str(_offline_runs[0].parent))
        say(f"W&B recorded offline. To upload: wandb sync {folder}/offline-run-*")
        _offline_runs.clear()


class WandbRun:
    """Does nothing, and imports nothing, for a site without a wandb section."""

    def __init__(
        self, site: Site, job: str, name: str, warn: Callable[[str], None], active: bool = True, resumes: str = ""
    ) -> None:
        """`resumes` is the ID of an earlier run to go on with."""
        self.site, self.warn, self.resumes = site, warn, resumes
        self.logger: WandbLogger | None = None
        self.failed = False
        if site.wandb is None or not active:
            return
        with self.guard():
            if _assigned_runs:
                self.logger = self._guarded(_assigned_runs[0].logger.experiment)  # type: ignore[union-attr]
                return
            offline = site.wandb.offline or os.environ.get("WANDB_MODE") in ("offline", "dryrun") or not self._log_in()
            try:
                self.logger = self._start(job, name, offline)
            except Exception:
                if offline:
                    raise
                warn("W&B's server did not accept the run, so it is recorded offline.")
                self.logger = self._start(job, name, offline=True)
            if is_assigned_a_run():
                _assigned_runs.append(self)

    def _log_in(self) -> bool:
        try:
            return has_credentials()
        except Exception as error:
            self.warn(f"W&B cannot use its credentials ({_cause(error)}), so it records offline. Run `wandb login`.")
            return False

    def keyed(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Under the names that they have in this run."""
        return dict(values)

    def _guarded(self, run: Any) -> "WandbLogger":
        from lightning.pytorch.loggers import WandbLogger

        tracker = self

        class GuardedLogger(WandbLogger):
            def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
                if not tracker.failed:
                    with tracker.guard():
                        super().log_metrics(tracker.keyed(metrics), step)

        return GuardedLogger(experiment=run, save_dir=self.site.path.parent)

    def _start(self, job: str, name: str, offline: bool) -> "WandbLogger":
        _quieten()
        import wandb

        settings = self.site.wandb
        assert settings is not None

        # The console, the command line and the machine's details can hold URLs with passwords, and stay out.
        private = wandb.Settings(console="off", disable_git=True, save_code=False, x_disable_meta=True)
        private.x_save_requirements = False
        private.init_timeout, private.finish_timeout_raises = TIMEOUT_SECONDS, True
        if offline:
            private.x_disable_stats = True
        elif "WANDB_FINISH_TIMEOUT" not in os.environ:
            private.finish_timeout = UPLOAD_SECONDS
        disabled = os.environ.get("WANDB_MODE") == "disabled"
        run = wandb.init(
            project=settings.project,
            entity=settings.entity,
            group=group_of(self.site),
            job_type=job,
            name=name,
            dir=self.site.path.parent,
            mode="disabled" if disabled else "offline" if offline else "online",
            id=None if is_assigned_a_run() else self.resumes or None,
            resume="allow" if self.resumes else None,
            reinit="create_new",
            settings=private,
        )
        if offline and not disabled:
            _offline_runs.append(Path(run.dir).parent)
        return self._guarded(run)

    @contextmanager
    def guard(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self.failed:
                self.warn(f"W&B failed ({_cause(error)}). The work goes on without it.")
            self.failed = True

    def record(self, action: Callable[[Any], object]) -> None:
        """Call `action` with the W&B run, if there is one that works."""
        if self.logger is not None and not self.failed:
            with self.guard():
                action(self.logger.experiment)

    def close(self) -> None:
        if not is_assigned_a_run():
            self.finish()

    def finish(self, failed: bool = False) -> None:
        if self.logger is None:
            return
        _assigned_runs.clear()
        with self.guard():
            run = self.logger.experiment
            folder = shlex.quote(str(Path(run.dir).parent))
            try:
                run.finish(exit_code=int(failed))
            except TimeoutError:
                self.warn(f"W&B did not upload all of this run in time. To upload the rest: wandb sync {folder}")
