"""The service's live page.

`site` is the server, `guard` decides who is answered, `routes` reads each request. `screens` asks the
service and works out what is shown, with `fleet`, `alarm_views`, `trend_views` and `paging`, and `download`
writes CSV. `static/` is the page itself. `settings` and `users` do not need the "web" extra.
"""

from typing import TYPE_CHECKING, Any

from streamslds.support.extras import require

if TYPE_CHECKING:
    from streamslds.service.web.site import Site

__all__ = ["Site"]


def __getattr__(name: str) -> Any:
    if name != "Site":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require("aiohttp", extra="web")
    from streamslds.service.web.site import Site

    return Site
