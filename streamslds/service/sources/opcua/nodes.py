"""Node ids, and the namespaces that give them their meaning.

A server may number its namespaces differently after a restart, while their URIs stay the same. So ns=2 can
come to mean another unit's tags, which may well have the same names.
"""

from typing import NamedTuple
from urllib.parse import unquote

from asyncua import ua
from asyncua.ua.ua_binary import nodeid_to_binary

from streamslds.support.text import quoted


class Node(NamedTuple):
    id: ua.NodeId
    namespace_uri: str | None  # if the tag gives one; the id's namespace index then means nothing


def parse(tag: str) -> Node:
    uri = None
    text = tag
    if tag.startswith("nsu="):
        uri, _, text = tag.removeprefix("nsu=").partition(";")
    try:
        node_id = ua.NodeId.from_string(text)
        nodeid_to_binary(node_id)  # this checks the ranges of its numbers
    except Exception:  # asyncua raises many kinds
        node_id = None
    if (
        node_id is None
        or isinstance(node_id, ua.ExpandedNodeId)
        or (uri is not None and node_id.NamespaceIndex)
    ):
        raise ValueError(f"{quoted(tag)} is not a node id like nsu=urn:plant;s=level1 or ns=3;i=1001")
    return Node(node_id, uri)


class Meanings:
    """The namespace URI that each of a stream's tags had when it was first read. `uris` is by tag."""

    def __init__(self, uris: dict[str, str]) -> None:
        self.uris = uris

    def resolve(self, tag: str, namespaces: list[str]) -> ua.NodeId:
        """The node on a server with this namespace array. Raises LookupError with why there is none."""
        node_id, uri = parse(tag)
        if uri is not None:
            # A node id writes the ; and % of a URI as %3B and %25.
            for spelling in (uri, unquote(uri)):
                if spelling in namespaces:
                    return ua.NodeId(node_id.Identifier, ua.Int16(namespaces.index(spelling)))
            raise LookupError(f"the server has no namespace {quoted(uri)}")
        index = node_id.NamespaceIndex
        before = self.uris.get(tag)
        now = _uri_at(index, namespaces)
        if before is not None and now != before:
            meaning = "gone" if now is None else quoted(now)
            raise LookupError(
                f"ns={index} was {quoted(before)} and is now {meaning}; name the one you mean with nsu="
            )
        return node_id

    def note_read(self, tag: str, namespaces: list[str]) -> None:
        """The server has accepted this tag, so this is what it means from now on."""
        node = parse(tag)
        if node.namespace_uri is None and (uri := _uri_at(node.id.NamespaceIndex, namespaces)):
            self.uris = self.uris | {tag: uri}  # a new dict, since another thread may be storing the old one


def _uri_at(index: int, namespaces: list[str]) -> str | None:
    return namespaces[index] if index < len(namespaces) else None
