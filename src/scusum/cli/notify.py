"""scusum notify"""

from contextlib import closing

from scusum.cli.terminal import say
from scusum.errors import ScusumError
from scusum.notify.failures import NotDeliveredError
from scusum.notify.targets import targets_of
from scusum.site.schema import Site


def send_tests(site: Site) -> None:
    if not (targets := targets_of(site)):
        raise ScusumError(f"{site.path}: names nobody to tell. Add a line such as `notify: [ntfys://my-topic]`.")
    failures = []
    for target in targets:
        try:
            with closing(target):
                target.send_test()
            say(f"{target.title} took the test message.")
        except NotDeliveredError as error:
            failures.append(f"{target.title} ({error})")
    if failures:
        raise ScusumError(f"{site.path}: the test did not reach: {'; '.join(failures)}. Check the URL and the network.")
