"""A real OPC UA server on loopback, in a thread."""

import asyncio
import threading
from datetime import UTC, datetime

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole

from benchmarks.mosquitto import free_port
from tests.service.harness import PATIENCE

PASSWORD = "correct horse"
_POLICIES = [
    ua.SecurityPolicyType.NoSecurity,
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
]


class Plc:
    """`requests` has the names of all the services that clients have called."""

    def __init__(self, identity):
        self.address, self.requests, self._count = f"opc.tcp://127.0.0.1:{free_port()}", set(), 0
        self.logins = []  # each user's name, and whether the client showed a certificate
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self._call(self._open(identity))

    def get_user(self, iserver, username=None, password=None, certificate=None):
        self.logins.append((username, bool(certificate)))
        return User(UserRole.User) if username is None or password == PASSWORD else None

    def check_validity(self, user, service, body):
        self.requests.add(ua.ObjectIdNames[service.Identifier].partition("Request")[0])
        return True

    def tags(self, values, time):
        """Make new variables with these values, and return their node ids by name."""
        self._count += 1
        tags = {name: f"ns=2;s={self._count}.{name}" for name in values}
        self.add(tags, values, time)
        return tags

    def add(self, tags, values, time):
        for name in values:
            self._call(self._server.nodes.objects.add_variable(tags[name], f"2:{name}", values[name]))
        self.write(tags, values, time)

    def write(self, tags, values, time, status=ua.StatusCodes.Good):
        async def write():
            stamp = datetime.fromtimestamp(time, UTC)
            for name, value in values.items():
                reading = ua.DataValue(ua.Variant(value), ua.StatusCode(status), SourceTimestamp=stamp)
                await self._server.write_attribute_value(ua.NodeId.from_string(tags[name]), reading)

        self._call(write())

    def set(self, node, value):
        """Set one of the server's standard nodes."""
        self._call(self._server.write_attribute_value(ua.NodeId(node), ua.DataValue(value)))

    def cut(self):
        """Drop every connection without a word, and take no new one until `start`."""

        async def cut():
            for transport in list(self._server.iserver.asyncio_transports):
                transport.abort()
            await self._server.bserver.stop()

        self._call(cut())

    def start(self):
        self._call(self._server.bserver.start())

    def close(self):
        self._call(self._server.stop())
        self._loop.call_soon_threadsafe(self._loop.stop)

    async def _open(self, identity):
        self._server = server = Server(user_manager=self)
        await server.init()
        await server.set_application_uri(identity.uri)
        await server.register_namespace("urn:test:plant")
        await server.load_certificate(identity.certificate)
        await server.load_private_key(identity.key)
        server.set_endpoint(self.address)
        server.set_security_policy(_POLICIES, self)
        await server.start()

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(PATIENCE)
