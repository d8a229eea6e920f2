"""One Apprise address. It holds passwords and tokens, so no part of it but the scheme is ever shown."""

import hashlib
import logging
import re
import threading
from concurrent.futures import Future

from streamslds.service import security
from streamslds.service.notifications.notice import Notice
from streamslds.support.extras import require

# Apprise and the libraries under it log addresses, paths and the receivers' answers.
_SILENCED_LOGGERS = ("apprise", "urllib3", "requests_oauthlib", "oauthlib")
# Apprise's own 4 s would count a slow receiver as failing, and send it the same notice again and again.
_READ_TIMEOUT = 60.0
# A chat service takes these for a call to everybody, however the text is escaped.
_MENTION = re.compile(r"@(?=everyone|here|channel|all|room)|<(?=[@!#])", re.IGNORECASE)
_WITHOUT_MENTIONS = ("json", "form", "xml", "mailto")


class Receiver:
    """Checks an address, which is the `number`-th of the list, without connecting.

    Attributes:
        name: For the log and the status.
        key: Tells this address from others in the store, without giving it away.
    """

    def __init__(self, address: str, number: int, *, salt: str, insecure: bool) -> None:
        for name in _SILENCED_LOGGERS:
            logging.getLogger(name).propagate = False
            logging.getLogger(name).handlers = [logging.NullHandler()]
        apprise = require("apprise", extra="notify")
        # With neither a pool nor a deadline, Apprise sends in the caller's thread.
        asset = apprise.AppriseAsset(app_id="streamslds", async_mode=False, service_timeout=0)
        try:
            service = apprise.Apprise.instantiate(address, asset=asset)
        except Exception:  # its message may quote the address
            service = None
        if service is None:
            raise ValueError(
                f"notify: Apprise cannot use address {number}. Try it with `apprise -vv -b test`"
            )
        is_plain = service.protocol and service.secure_protocol and not service.secure
        if is_plain and not (insecure or _is_loopback(service.host)):
            raise ValueError(
                f"notify: address {number} is not a loopback address. Use the form of its scheme with TLS, "
                "such as jsons:// or mailtos://, or trust the network with --insecure (insecure = true)"
            )
        if "rto=" not in address:
            service.socket_read_timeout = _READ_TIMEOUT
        self._apprise = apprise.Apprise(service, asset=asset)
        self._scheme = address.partition("://")[0].strip().lower()
        self.name = f"address {number} ({self._scheme}://)"
        self.key = hashlib.pbkdf2_hmac("sha256", address.encode(), salt.encode(), 50_000).hex()

    def send(self, notice: Notice) -> Future[str | None]:
        """Send in a thread, which the service never waits for. The result is None, or why it failed."""
        outcome: Future[str | None] = Future()
        threading.Thread(target=lambda: outcome.set_result(self._send(notice)), daemon=True).start()
        return outcome

    def _send(self, notice: Notice) -> str | None:
        body = notice.body
        if not self._scheme.startswith(_WITHOUT_MENTIONS):
            body = _MENTION.sub("\\g<0>\N{ZERO WIDTH SPACE}", body)
        try:
            result = self._apprise.notify(body, notice.title, notice.severity, body_format="text")
            if result:
                return None
            said = " ".join(entry.message for entry in result.logs())
        except Exception:  # whatever it is, the notice must be tried again
            said = ""
        # Only an HTTP status is safe to take from what Apprise says.
        if status := re.search(r"error=([1-5]\d\d)\b", said):
            return f"it answered with status {status[1]}"
        return "it could not be reached, or refused"


def _is_loopback(host: str | None) -> bool:
    try:
        return security.is_local(f"tcp://{host}:1")
    except ValueError:
        return False
