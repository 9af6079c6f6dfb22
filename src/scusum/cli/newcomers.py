"""Keeping the beginnings of streams that have no footage, while the user waits."""

import threading
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

from scusum.cli.terminal import say, warn
from scusum.errors import ScusumError
from scusum.planning.newcomers import keep_own_beginning
from scusum.site.schema import Site


def with_own_beginnings(site: Site) -> Site:
    stop = threading.Event()

    def keep(name: str) -> None:
        say(f"'{name}' has no normal regime, so its beginning is taken to be normal.")
        try:
            keep_own_beginning(site, name, stop, lambda text, well: (say if well else warn)(f"{name}: {text}."))
        except ScusumError as error:
            raise ScusumError(f"stream '{name}': {error}") from None

    with ThreadPoolExecutor(max(len(site.newcomers), 1)) as pool:
        try:
            for task in wait([pool.submit(keep, name) for name in site.newcomers], None, FIRST_EXCEPTION).done:
                task.result()
        finally:
            stop.set()
    return site.with_beginnings()
