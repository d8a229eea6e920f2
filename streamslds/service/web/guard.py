"""Who gets an answer: this page and no other site, and with a file of users only those who sign in."""

import asyncio
import base64
import hashlib
import ipaddress
import logging
import secrets
from pathlib import Path
from typing import NamedTuple

from aiohttp import web

from streamslds.service.web import users
from streamslds.service.web.settings import WebSettings
from streamslds.support.text import quoted

log = logging.getLogger("streamslds.service")

# With Trusted Types required and no policy allowed, the browser itself refuses to parse text as markup.
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Frame-Options": "DENY",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
    "Server": "streamslds",
}
_CHALLENGE = {"WWW-Authenticate": 'Basic realm="streamslds", charset="UTF-8"'}
# What a browser is given to remember when its user signs out. No user's password is so short.
_SIGNED_OUT = ("signed-out", "-")
_WAITING = 8  # passwords queued to be checked; those who have signed in never queue
_NOBODY = users.User(False, bytes(16), b"")  # checked for an unknown name, which then takes as long


class Visitor(NamedTuple):
    name: str | None  # None where nobody signs in
    operate: bool


class Guard:
    """`admit` says who sent a request, or raises the HTTP error that refuses it."""

    def __init__(self, settings: WebSettings) -> None:
        self._names = {_host_name(name) for name in ("localhost", settings.address, *settings.hosts)}
        self._sign_in = _SignIn(settings.users) if settings.users else None

    async def admit(self, request: web.Request) -> Visitor:
        self._check_host(request)
        _check_site(request)
        visitor = await self._sign_in.visitor(request) if self._sign_in else Visitor(None, True)
        if request.method == "POST":
            if not visitor.operate:
                raise web.HTTPForbidden(text="you may look, but not operate")
            # No form can send this type, and no script on another site without a consent that it never gets.
            if request.content_type != "application/json":
                raise web.HTTPUnsupportedMediaType(text="the body must be application/json")
        return visitor

    async def sign_out(self, request: web.Request) -> web.Response:
        """Make the browser forget its user's password.

        A browser keeps the last name and password that were accepted here, and has no way to drop them. So
        this address refuses the real ones and accepts a dummy pair, which opens nothing else.
        """
        self._check_host(request)
        _check_site(request)
        if _credentials(request) != _SIGNED_OUT:
            raise web.HTTPUnauthorized(text="signing out", headers=_CHALLENGE)
        return web.json_response({})

    def _check_host(self, request: web.Request) -> None:
        """Refuse DNS rebinding, where a site points its own name at this address to pass for the page."""
        name = _host_name(request.headers.get("Host", ""))
        try:
            ipaddress.ip_address(name)
        except ValueError:
            if name not in self._names:
                raise web.HTTPForbidden(
                    text=f"the page does not go by the name {quoted(name)}; "
                    "list its names with --web-host (web_hosts)"
                ) from None


def _host_name(host: str) -> str:
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    return name.lower().rstrip(".")


def _check_site(request: web.Request) -> None:
    """Refuse what another site made the browser send, but for following a link to the page itself.

    Another port of the same host is another site. The scheme is not compared, for a proxy may add TLS.
    """
    header = request.headers.get
    if (request.method, request.path, header("Sec-Fetch-Dest")) == ("GET", "/", "document"):
        return
    host = header("Host", "").lower()
    own_origin = header("Origin", f"http://{host}").lower() in (f"http://{host}", f"https://{host}")
    if not own_origin or header("Sec-Fetch-Site", "none") not in ("same-origin", "none"):
        raise web.HTTPForbidden(text="requests from other sites are refused")


def _credentials(request: web.Request) -> tuple[str, str] | None:
    """Return the name and the password of HTTP Basic authentication, if the request has them."""
    scheme, _, encoded = request.headers.get("Authorization", "").partition(" ")
    try:
        name, password = base64.b64decode(encoded, validate=True).decode().split(":", 1)
    except ValueError:
        return None
    return (name, password) if scheme.lower() == "basic" else None


def _unauthorized(request: web.Request, why: str) -> web.HTTPUnauthorized:
    """Refuse a visitor. The page's script gets no challenge, for which a browser would hold it up."""
    from_script = "X-Requested-With" in request.headers
    return web.HTTPUnauthorized(text=why, headers=None if from_script else _CHALLENGE)


class _SignIn:
    """HTTP Basic authentication. Unlike a cookie it goes to no other port, and it outlasts a restart."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._users = users.load(path)
        self._version: tuple[int, ...] | None = None
        self._secret = secrets.token_bytes(32)
        self._proven: dict[str, bytes] = {}  # by user, a quick keyed hash of the password that passed
        self._turn = asyncio.Lock()
        self._waiting = 0

    async def visitor(self, request: web.Request) -> Visitor:
        self._follow_file()
        credentials = _credentials(request)
        if credentials is None or credentials == _SIGNED_OUT:
            raise _unauthorized(request, "sign in to see this page")
        name, password = credentials
        user = self._users.get(name, _NOBODY)
        proof = hashlib.blake2b(user.hash + password.encode(), key=self._secret).digest()
        if not secrets.compare_digest(self._proven.get(name, b""), proof):
            if not await self._check(user, password):
                raise _unauthorized(request, "the name or the password is wrong")
            self._proven[name] = proof
        return Visitor(name, user.operate)

    async def _check(self, user: users.User, password: str) -> bool:
        """One at a time, and a wrong one at rest for a while, so that guessing is slow and costs little."""
        if self._waiting >= _WAITING:
            raise web.HTTPTooManyRequests(text="too many are signing in; try again in a moment")
        self._waiting += 1
        try:
            async with self._turn:
                right = await asyncio.to_thread(user.has_password, password)
                await asyncio.sleep(0 if right else 0.5)
                return right
        finally:
            self._waiting -= 1

    def _follow_file(self) -> None:
        """A user who was removed is refused from the next request on. A file gone bad admits nobody."""
        try:
            status = self._path.stat()
            version: tuple[int, ...] = (status.st_ino, status.st_mtime_ns, status.st_ctime_ns)
        except OSError:
            version = ()
        if version != self._version:
            self._version = version
            try:
                self._users = users.load(self._path)
            except (OSError, ValueError) as error:
                self._users = {}
                log.error("nobody can sign in to the page: %s", error)
