"""Sending a notification through Apprise. Its URL is a secret, and goes into no message."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from gfs_stream.base.errors import InputError


class Recipient:
    """Each has a thread of its own, so that a slow one delays nothing and nobody else."""

    def __init__(self, url: str) -> None:
        try:
            import apprise
        except ImportError:
            raise InputError("--notify needs Apprise: pip install 'gfs-stream[notify]'") from None
        for name in "apprise", "urllib3":  # their lines may quote the URL
            logging.getLogger(name).propagate = False
        self._apprise = apprise.Apprise()
        if not self._apprise.add(url):
            raise InputError(
                "Apprise cannot use one of the URLs of --notify, which is not shown because it is "
                "a secret. Try each with: apprise -vv -b test URL"
            )
        self._thread = ThreadPoolExecutor(1, "gfs-notify")

    def __call__(self, title: str, body: str, done: Callable[[bool], None]) -> None:
        sending = asyncio.wrap_future(self._thread.submit(self._notify, title, body))
        sending.add_done_callback(lambda _: done(not sending.exception() and sending.result()))

    def _notify(self, title: str, body: str) -> bool:
        return bool(self._apprise.notify(body, title, body_format="text"))
