"""Taking many messages off a ROUTER socket in one compiled call.

Through pyzmq a message costs over a microsecond, which is a sixth of what a fleet's sample costs in all. So
this calls the libzmq that pyzmq has loaded. Where its functions cannot be found, as when it is linked
statically, there is no `Receiver`, and pyzmq reads the socket.
"""

import ctypes
import sys
from functools import cache
from typing import Any

import numba
import numpy as np
import zmq
from llvmlite import binding
from numba.core.types import ExternalFunction
from numpy.typing import NDArray

from streamslds.kernel.jit import DISABLED, Int, compiled, direct
from streamslds.service.patterns import Bytes
from streamslds.service.wire import MAX_FRAME

Edges = NDArray[np.int64]

_AT_ONCE, _ENOUGH = 256, 2**17  # messages of one call, and the bytes after which it begins no more
_DONTWAIT, _RCVMORE = int(zmq.DONTWAIT), int(zmq.RCVMORE)
_C_INT = numba.int32
# Their pointers are passed as whole numbers.
_recv: Any = ExternalFunction("streamslds_zmq_recv", _C_INT(Int, Int, Int, _C_INT))
_getsockopt: Any = ExternalFunction("streamslds_zmq_getsockopt", _C_INT(Int, _C_INT, Int, Int))


@cache
def available() -> bool:
    """Tell whether compiled code can call libzmq, and if so load that code."""
    if DISABLED:
        return False
    try:
        library = ctypes.CDLL(sys.modules[zmq.backend.Socket.__module__].__file__ or "")
        functions = {name: library[name] for name in ("zmq_recv", "zmq_getsockopt")}
    except (OSError, AttributeError):
        return False
    for name, function in functions.items():
        binding.add_symbol(f"streamslds_{name}", ctypes.cast(function, ctypes.c_void_p).value)
    direct(_receive)
    return True


class Receiver:
    """Reads messages that are a sender and a body into `data`, which serves again for the next ones."""

    def __init__(self, socket: zmq.Socket) -> None:
        self._socket = socket
        self.data: Bytes = np.empty(_ENOUGH + 2 * MAX_FRAME, np.uint8)
        self._edges, self._option = np.zeros(2 * _AT_ONCE + 1, np.int64), np.zeros(2, np.int64)
        self._addresses = self.data.ctypes.data, self._option.ctypes.data

    def receive(self) -> tuple[Edges, tuple[bytes, ...]]:
        """Return the edges of some messages' frames, and the first frames of one that has more, if any."""
        if self._socket.closed:
            raise zmq.ZMQError(zmq.ENOTSOCK)
        edges = self._edges
        whole, stop = direct(_receive)(self._socket.underlying, *self._addresses, edges, self._option)
        return edges[: whole + 1], tuple(map(self.frame, range(whole, stop)))

    def frame(self, k: int) -> bytes:
        return self.data[self._edges[k] : self._edges[k + 1]].tobytes()


@compiled(Int, Int, Int, Int[::1], Int[::1])
def _receive(socket: int, data: int, at: int, edges: Edges, option: NDArray[np.int64]) -> tuple[int, int]:
    """Return the number of the whole messages' frames, and of all. `at` is the address of `option`."""
    k = 0
    while k + 2 < len(edges) and edges[k] < _ENOUGH:
        for frame in range(k, k + 2):
            size = _recv(socket, data + edges[frame], MAX_FRAME, _DONTWAIT)
            if size < 0:
                return k, frame
            edges[frame + 1] = edges[frame] + min(size, MAX_FRAME)
        option[0], option[1] = 0, 4  # a C int, and its size
        _getsockopt(socket, _RCVMORE, at, at + 8)
        if option[0]:
            return k, k + 2
        k += 2
    return k, k
