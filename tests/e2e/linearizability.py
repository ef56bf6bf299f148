"""Decides whether the calls on one key could have happened one at a time."""

import typing


class Call(typing.NamedTuple):
    """One finished call, with what it answered."""

    began: int
    ended: int
    kind: str  # "put", "get" or "delete"
    value: typing.Optional[bytes] = None  # written or read; None for a get that found nothing
    version: int = 0  # answered by a put or a get
    found: bool = False  # answered by a delete
    expected: typing.Optional[int] = None
    aborted: bool = False


class Register(typing.NamedTuple):
    value: typing.Optional[bytes] = None
    version: int = 0
    highest_version: int = 0


def apply(register, call):
    """The register after the call, or None if it could not have given the call's answer."""
    if call.aborted != (call.expected not in (None, register.version)):
        return None
    if call.aborted:
        return register
    if call.kind == "get":
        return register if (call.value, call.version) == register[:2] else None
    if call.kind == "delete":
        gone = Register(highest_version=register.highest_version)
        return gone if call.found == (register.value is not None) else None
    newer = call.version > register.highest_version
    return Register(call.value, call.version, call.version) if newer else None


def is_linearizable(histories):
    """Takes one list of calls for each client, in the order in which that client made them.

    It searches the orders that respect real time. A point in the search is how far each client has
    got and the register's state, and none is visited twice.
    """
    start = ((0,) * len(histories), Register())
    to_visit, seen = [start], {start}
    while to_visit:
        positions, register = to_visit.pop()
        waiting = {client: histories[client][position]
                   for client, position in enumerate(positions)
                   if position < len(histories[client])}
        if not waiting:
            return True
        first_end = min(call.ended for call in waiting.values())
        for client, call in waiting.items():
            after = apply(register, call) if call.began <= first_end else None
            point = (positions[:client] + (positions[client] + 1,) + positions[client + 1:], after)
            if after is not None and point not in seen:
                seen.add(point)
                to_visit.append(point)
    return False
