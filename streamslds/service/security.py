"""Addresses, CURVE keys, and sockets that are closed by default."""

import errno
import ipaddress
import os
import re
import socket
from pathlib import Path

import zmq
import zmq.auth
from zmq.utils import z85

from streamslds.service import wire
from streamslds.support.text import quoted

File = str | os.PathLike[str]
_TCP = re.compile(r"tcp://(\[[0-9A-Fa-f:.]+\]|[\w.*-]+):([0-9]{1,5}|\*)")


def split(address: str) -> tuple[str, str] | None:
    """Return the host and port of a TCP address, or None for an ipc path."""
    if address.startswith("ipc://") and len(address) > len("ipc://"):
        return None
    match = _TCP.fullmatch(address)
    if not match or (match[2] != "*" and int(match[2]) > 65535):
        raise ValueError(f"{quoted(address)} is not an address like tcp://127.0.0.1:5570 or ipc:///run/plant")
    return match[1], match[2]


def is_local(address: str) -> bool:
    """Tell whether only this machine can be at the other end. Names are not looked up."""
    parts = split(address)
    try:
        return (
            parts is None or parts[0] == "localhost" or ipaddress.ip_address(parts[0].strip("[]")).is_loopback
        )
    except ValueError:
        return False


def make_keys(name: File) -> tuple[Path, Path]:
    """Write NAME.key and NAME.key_secret, which only its owner may read. No key is overwritten."""
    public = Path(f"{name}.key")
    secret = Path(f"{name}.key_secret")
    for path in (public, secret):
        if os.path.lexists(path):
            raise FileExistsError(errno.EEXIST, "there is already a key of that name", str(path))
    public_key, secret_key = (key.decode() for key in zmq.curve_keypair())
    text = f'curve\n    public-key = "{public_key}"\n'
    with open(secret, "x", encoding="ascii", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
        file.write(f'# A secret CURVE key. Keep it on this machine.\n{text}    secret-key = "{secret_key}"\n')
    public.write_text(f"# A public CURVE key. Give it to the other side.\n{text}", encoding="ascii")
    return public, secret


def public_key(path: File) -> bytes:
    return _read_keys(path)[0]


def key_pair(path: File) -> tuple[bytes, bytes]:
    public, secret = _read_keys(path)
    if secret is None:
        raise ValueError(f"{path} holds no secret key; give the file that ends in .key_secret")
    return public, secret


def _read_keys(path: File) -> tuple[bytes, bytes | None]:
    os.stat(path)  # for the usual error if it is not there
    try:
        public, secret = zmq.auth.load_certificate(path)
    except (ValueError, IndexError):
        public = b""
        secret = None
    if any(len(key) != 40 or not set(key) <= set(z85.Z85CHARS) for key in (public, secret or public)):
        raise ValueError(f"{path} is not a CURVE key file; `streamslds keys NAME` makes a pair")
    return public, secret


def _socket(context: zmq.Context, kind: int, address: str, options: dict[str, int]) -> zmq.Socket:
    check(address)
    try:
        made = context.socket(kind)
    except zmq.ZMQError as error:
        if error.errno != errno.EMFILE:
            raise
        raise OSError(f"cannot open {address}: too many open files; raise the limit (ulimit -n)") from None
    made.linger = 0
    made.ipv6 = "[" in address
    # ZeroMQ's own heartbeats can abort the process under back-pressure.
    made.tcp_keepalive = 1
    made.tcp_keepalive_idle = 30
    made.tcp_keepalive_intvl = 10
    for name, value in options.items():
        setattr(made, name, value)
    return made


def connect(
    context: zmq.Context, kind: int, address: str, key: File | None, server_key: File | None, **options: int
) -> zmq.Socket:
    """Connect a socket, over CURVE if there are keys. `options` are socket options by name."""
    return attach(client(context, kind, address, key, server_key, **options), "connect", address)


def client(
    context: zmq.Context, kind: int, address: str, key: File | None, server_key: File | None, **options: int
) -> zmq.Socket:
    """As `connect`, but not yet connected."""
    if (key is None) != (server_key is None):
        raise ValueError("CURVE needs both this side's secret key and the other side's public key")
    keys = None if key is None or server_key is None else (*key_pair(key), public_key(server_key))
    made = _socket(context, kind, address, options)
    if keys:
        made.curve_publickey, made.curve_secretkey, made.curve_serverkey = keys
    return made


def bind(
    context: zmq.Context, kind: int, address: str, key: File | None, domain: str = "requests", **options: int
) -> zmq.Socket:
    """Bind a socket. With a key it speaks CURVE, and the `domain`'s authenticator says who gets in."""
    if split(address) is None:
        check(absolute(address))  # which is what clients are told
        _check_free(address.removeprefix("ipc://"))
    keys = None if key is None else key_pair(key)
    made = _socket(context, kind, address, options)
    if keys:
        made.curve_publickey, made.curve_secretkey = keys
        made.curve_server = True
        made.zap_domain = domain.encode()
        made.zap_enforce_domain = 1
    return attach(made, "bind", address.replace("tcp://localhost:", "tcp://127.0.0.1:"))


def attach(made: zmq.Socket, verb: str, address: str) -> zmq.Socket:
    """Bind or connect."""
    try:
        getattr(made, verb)(address)
    except zmq.ZMQError as error:
        made.close()
        raise OSError(f"cannot {verb} to {address}: {zmq.strerror(error.errno or 0)}") from None
    return made


def absolute(address: str) -> str:
    """The address with its ipc path, if it has one, made absolute."""
    path = address.removeprefix("ipc://")
    return address if path == address or path.startswith("@") else f"ipc://{Path(path).absolute()}"


def check(address: str) -> None:
    """Raise ValueError if this system cannot use the address."""
    if split(address) is not None:
        return
    if not zmq.has("ipc") or not hasattr(socket, "AF_UNIX"):
        raise ValueError(f"this system has no ipc:// addresses; use one like {wire.ADDRESS}")
    length = len(os.fsencode(address.removeprefix("ipc://")))
    if 0 < zmq.IPC_PATH_MAX_LEN < length:
        raise ValueError(
            f"the path of {address} is too long: it has {length} bytes, and the system allows "
            f"{zmq.IPC_PATH_MAX_LEN}. Give a shorter one, such as ipc:///run/plant, or use tcp://"
        )


def _check_free(path: str) -> None:
    """ZeroMQ deletes whatever stands at an ipc path, be it a file or another service's socket."""
    if not os.path.lexists(path):
        return
    if Path(path).is_socket():
        with socket.socket(socket.AF_UNIX) as probe:
            probe.setblocking(False)
            if probe.connect_ex(path) == errno.ECONNREFUSED:
                return  # left by a process that was killed
    raise OSError(f"cannot bind to ipc://{path}: that path is in use")
