"""Decides whether a history of calls is strictly serializable.

It is if the steps of the calls can be put in one order, each at a moment while its call was open,
in which a store that does one step at a time gives the same answers. This knows nothing of gRPC or
of the daemon. Every key starts absent, and none expires.
"""

import math
import typing

NEVER = math.inf


class Op(typing.NamedTuple):
    """One operation, with its answer if it got one."""

    kind: str  # "put", "get", "delete" or "check"
    key: typing.Hashable
    value: typing.Hashable = None  # written or read; None for a get that found nothing
    version: int = 0  # answered by a put or a get
    found: bool = False  # answered by a delete
    expected: typing.Optional[int] = None


class Step(typing.NamedTuple):
    """What takes effect at one moment, or not at all: one operation, or those of a Txn."""

    ops: tuple[Op, ...]
    aborted: bool = False


class Call(typing.NamedTuple):
    """Steps that take effect in order: one, or those of a Pipeline message.

    A call whose outcome is unknown has NEVER ended. Its answers are ignored, and each of its steps
    may take effect at any later time, or never.
    """

    began: float
    ended: float
    steps: tuple[Step, ...]


class Violation(AssertionError):
    """No order explains the history."""


class Undecided(AssertionError):
    """The search reached its bound. That is no pass."""


class Register(typing.NamedTuple):
    value: typing.Hashable = None
    version: typing.Optional[int] = 0  # None after a put with no answer, until something shows it
    highest_version: int = 0  # of those that are known


def _at_version(register, version):
    """The register, given that it is at `version`; or None if it cannot be."""
    if register.version is None and version > register.highest_version:
        return Register(register.value, version, version)
    return register if register.version == version else None


def _apply_op(register, op, answered):
    if op.expected is not None:
        register = _at_version(register, op.expected)
    if register is None or op.kind == "check":
        return register
    if op.kind == "get":
        if not answered:
            return register
        return _at_version(register, op.version) if op.value == register.value else None
    if op.kind == "delete":
        wrong = answered and op.found != (register.value is not None)
        return None if wrong else Register(None, 0, register.highest_version)
    if not answered:
        return Register(op.value, None, register.highest_version)
    newer = op.version > register.highest_version
    return Register(op.value, op.version, op.version) if newer else None


def apply(state, step, answered=True):
    """The registers after the step, or None if it could not have gone so. Keys index `state`."""
    after = list(state)
    for op in step.ops:
        if step.aborted and op.expected not in (None, after[op.key].version):
            return state
        after[op.key] = _apply_op(after[op.key], op, answered and not step.aborted)
        if after[op.key] is None:
            return None
    return None if step.aborted else tuple(after)


# Versions only rise, so a register passes through stages and never returns: 2v while it is at
# version v, and 2v + 1 once it has been deleted or has an unknown version above v.
def _stage(register):
    return 2 * register.highest_version + (register.version != register.highest_version)


def _last_stages(step):
    """For each key whose version the step names, the last stage at which it can be taken."""
    for op in () if step.aborted else step.ops:
        if op.expected:
            yield op.key, 2 * op.expected
        if op.version:
            yield op.key, 2 * op.version - (op.kind == "put")


class _Entry(typing.NamedTuple):
    """A step in a lane, which is a row of answered calls that do not overlap."""

    call: Call
    step: Step
    last_stages: tuple  # by key, for this step and all after it in the lane


class _Search:
    """Depth first. A point is how far each lane and each unanswered call has got, and the state."""

    def __init__(self, history):
        keys = dict.fromkeys(op.key for call in history for step in call.steps for op in step.ops)
        self.keys = list(keys)
        numbers = {key: number for number, key in enumerate(keys)}

        def numbered(step):
            return step._replace(ops=tuple(op._replace(key=numbers[op.key]) for op in step.ops))

        lanes, self.unanswered = [], []
        for call in sorted(history, key=lambda call: call.began):
            if call.ended == NEVER:
                self.unanswered.append((call.began, [
                    numbered(step._replace(aborted=False)) for step in call.steps
                    if any(op.kind in ("put", "delete") for op in step.ops)]))
            elif call.steps:
                lane = next((lane for lane in lanes if lane[-1][0].ended < call.began), None)
                if lane is None:
                    lanes.append(lane := [])
                lane.extend((call, numbered(step)) for step in call.steps)
        self.lanes = [self._entries(lane) for lane in lanes]

    def _entries(self, lane):
        entries, last = [], [NEVER] * len(self.keys)
        for call, step in reversed(lane):
            for key, stage in _last_stages(step):
                last[key] = min(last[key], stage)
            entries.append(_Entry(call, step, tuple(last)))
        return entries[::-1]

    def _waiting(self, places):
        return [(number, lane[place]) for number, (lane, place)
                in enumerate(zip(self.lanes, places)) if place < len(lane)]

    def _strands_a_step(self, places, state, step):
        """Whether `step` has taken a key past a version that a step yet to come needs."""
        return any(entry.last_stages[op.key] < _stage(state[op.key])
                   for _, entry in self._waiting(places) for op in step.ops)

    def _successors(self, places, state, used):
        """The likeliest first, and only as they are asked for."""
        waiting = sorted(self._waiting(places), key=lambda pair: pair[1].call.ended)
        now = waiting[0][1].call.ended
        moves = []
        for number, entry in waiting:
            after = apply(state, entry.step) if entry.call.began <= now else None
            if after == state:
                # To take a step that changes nothing closes no door, so nothing else need be tried.
                yield _replaced(places, number, places[number] + 1), state, used
                return
            if after is not None:
                moves.append((_replaced(places, number, places[number] + 1), after, entry.step))
        for further, after, step in moves:
            if not self._strands_a_step(further, after, step):
                yield further, after, used
        for number, (began, steps) in enumerate(self.unanswered):
            for place in range(used[number], len(steps)) if began <= now else ():
                after = apply(state, steps[place], answered=False)
                if after not in (None, state) and not self._strands_a_step(places, after,
                                                                           steps[place]):
                    yield places, after, _replaced(used, number, place + 1)

    def run(self, max_points):
        end = tuple(map(len, self.lanes))
        furthest = ((0,) * len(end), (Register(),) * len(self.keys), (0,) * len(self.unanswered))
        path, seen, points = [iter([furthest])], {}, 0
        while path:
            point = next(path[-1], None)
            if point is None:
                path.pop()
                continue
            places, state, used = point
            if places == end:
                return points
            # With more of the unanswered steps left, all was possible that is possible now.
            earlier = seen.setdefault((places, state), [])
            if any(all(a <= b for a, b in zip(other, used)) for other in earlier):
                continue
            earlier.append(used)
            if sum(places) > sum(furthest[0]):
                furthest = point
            points += 1
            if points > max_points:
                raise Undecided(f"no order found in {max_points} points\n{self._report(furthest)}")
            path.append(self._successors(*point))
        raise Violation(f"no order explains the history\n{self._report(furthest)}")

    def _report(self, point):
        places, state, _ = point
        lines = [f"The longest has {sum(places)} steps, and leaves:",
                 *(f"  {key!r}: {register}" for key, register in zip(self.keys, state)),
                 "It cannot go on to any of:",
                 *(f"  {entry.call}" for _, entry in self._waiting(places)),
                 "The lowest versions that are still to be put or seen are in:"]
        rest = [entry for lane, place in zip(self.lanes, places) for entry in lane[place:]]
        for number, key in enumerate(self.keys):
            needs = [(stage, entry.call) for entry in rest
                     for named, stage in _last_stages(entry.step) if named == number]
            if needs:
                lines.append(f"  {key!r}: {min(needs, key=lambda need: need[0])[1]}")
        return "\n".join(lines)


def _replaced(numbers, index, number):
    return numbers[:index] + (number,) + numbers[index + 1:]


def check(history, max_points=1_000_000):
    """Takes the calls of all clients, in any order. Raises Violation or Undecided, or returns how
    many points it visited.

    That is about one a step. Unanswered writes can multiply it, so keep them to a few dozen in a
    history, and check histories that share no key apart.
    """
    return _Search(history).run(max_points)
