"""A W&B run that never prompts, never blocks for long, and cannot end the work it records."""

import os
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scusum.errors import redact
from scusum.site.schema import Site

if TYPE_CHECKING:
    from lightning.pytorch.loggers import WandbLogger

TIMEOUT_SECONDS, UPLOAD_SECONDS = 20, 60
_offline_runs: list[Path] = []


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
    """Say how to upload what has been recorded offline since the last call."""
    if _offline_runs:
        folder = shlex.quote(str(_offline_runs[0].parent))
        say(f"W&B recorded offline. To upload: wandb sync {folder}/offline-run-*")
        _offline_runs.clear()


class WandbRun:
    """Does nothing, and imports nothing, for a site without a wandb section."""

    def __init__(self, site: Site, job: str, name: str, warn: Callable[[str], None], active: bool = True) -> None:
        self.site, self.warn = site, warn
        self.logger: WandbLogger | None = None
        self.failed = False
        if site.wandb is None or not active:
            return
        with self.guard():
            offline = site.wandb.offline or os.environ.get("WANDB_MODE") in ("offline", "dryrun") or not self._log_in()
            try:
                self.logger = self._start(job, name, offline)
            except Exception:
                if offline:
                    raise
                warn("W&B's server did not accept the run, so it is recorded offline.")
                self.logger = self._start(job, name, offline=True)

    def _log_in(self) -> bool:
        try:
            return has_credentials()
        except Exception as error:
            self.warn(f"W&B cannot use its credentials ({_cause(error)}), so it records offline. Run `wandb login`.")
            return False

    def _start(self, job: str, name: str, offline: bool) -> "WandbLogger":
        _quieten()
        import wandb
        from lightning.pytorch.loggers import WandbLogger

        tracker, settings = self, self.site.wandb
        assert settings is not None

        class GuardedLogger(WandbLogger):
            def log_metrics(self, *arguments: Any, **keywords: Any) -> None:
                if not tracker.failed:
                    with tracker.guard():
                        super().log_metrics(*arguments, **keywords)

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
            reinit="create_new",
            settings=private,
        )
        if offline and not disabled:
            _offline_runs.append(Path(run.dir).parent)
        return GuardedLogger(experiment=run, save_dir=self.site.path.parent)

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
        if self.logger is None:
            return
        with self.guard():
            run = self.logger.experiment
            folder = shlex.quote(str(Path(run.dir).parent))
            try:
                run.finish()
            except TimeoutError:
                self.warn(f"W&B did not upload all of this run in time. To upload the rest: wandb sync {folder}")
