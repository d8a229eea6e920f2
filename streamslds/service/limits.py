"""Making sure of enough open files before ZeroMQ, which aborts the process when it runs out of them."""

import contextlib
import sys

from streamslds.service.settings import Config

_BASE = 40  # the store, the sockets and their threads, and a few clients
_EACH = 8  # for a feed, CURVE, the page or the metrics
_WANTED = 65_536


def secure_open_files(config: Config) -> None:
    """Raise the soft limit as far as is allowed, and raise OSError if that is too little."""
    if sys.platform == "win32":
        return
    import resource

    feeds = {stream.feed for stream in config.streams.values() if stream.feed}
    needed = _BASE + _EACH * sum(map(bool, (config.key, config.web, config.metrics))) + 4 * len(feeds)
    soft, hard = (
        _WANTED if n == resource.RLIM_INFINITY else n for n in resource.getrlimit(resource.RLIMIT_NOFILE)
    )
    for limit in (min(hard, _WANTED), min(hard, needed)):  # macOS refuses a large one that it calls allowed
        if limit > soft:
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(
                    resource.RLIMIT_NOFILE, (limit, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
                )
                soft = limit
    if soft < needed:
        raise OSError(
            f"the limit on open files is {soft}, and this configuration needs {needed}, and one "
            "more for each further connection. Raise it with ulimit -n, or with LimitNOFILE in a systemd unit"
        )
