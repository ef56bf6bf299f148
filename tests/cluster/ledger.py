"""Writes each key once, and follows them with a watch, so that nothing lost or doubled can hide."""

import collections
import contextlib
import itertools
import random
import time

import grpc

from harness import Code, repeating
from local import eventually
from nodes import AWAY, attempt
from protos import kv

PREFIX = b"ledger/"
MAX_PUTS = 200_000


class Ledger:
    def __init__(self, nodes, rng, pause_seconds=0.002, timeout=10):
        self.answered = {}  # key: version
        self.unanswered = set()
        self.watched = collections.defaultdict(list)  # key: versions
        self.watch_gaps = 0
        self._clients = [node.connect() for node in nodes]
        self._rng = random.Random(rng.random())
        self._pause_seconds, self._timeout = pause_seconds, timeout
        self._numbers = itertools.count()
        self._position = b""
        self._watch = None

    @contextlib.contextmanager
    def writing(self, seconds=600):
        """Through every node. At the end it waits for the watch, so one node must serve then."""
        eventually(lambda: self._follow(until_caught_up=True))
        try:
            with repeating(self._follow, *map(self._writer, self._clients), seconds=seconds):
                yield self
        finally:
            self._watch.cancel()
        eventually(lambda: self._follow(until_caught_up=True))

    def wait_for_more(self, count=20):
        goal = len(self.answered) + count
        eventually(lambda: len(self.answered) >= goal)

    def check(self, client, gaps_allowed=False):
        stored = {entry.key: entry.version for entry in client.scan(prefix=PREFIX, keys_only=True)}
        wrong = {key: (version, stored.get(key)) for key, version in self.answered.items()
                 if stored.get(key) != version}
        assert not wrong, "answered writes were lost, or applied again"
        assert not stored.keys() - self.answered.keys() - self.unanswered, "a refused write landed"
        wrong = {key: (versions, stored.get(key)) for key, versions in self.watched.items()
                 if versions != [stored.get(key)]}
        assert not wrong, "a watch saw a write twice, or one that did not last"
        assert gaps_allowed or not self.watch_gaps
        assert self.watch_gaps or not self.answered.keys() - self.watched.keys(), "a watch missed"

    def _writer(self, client):
        def write():
            time.sleep(self._pause_seconds)
            if (number := next(self._numbers)) >= MAX_PUTS:
                return
            key = PREFIX + b"%07d" % number
            try:
                request = kv.PutRequest(key=key, value=key * 4)
                self.answered[key] = client.kv.Put(request, self._timeout).version
            except grpc.RpcError as error:
                if error.code() not in AWAY:
                    raise
                if "pangolin-primary" not in dict(error.trailing_metadata() or ()):
                    self.unanswered.add(key)
                time.sleep(0.05)
        return write

    def _follow(self, until_caught_up=False):
        """For a moment only, so that it often resumes on another node."""
        def follow():
            changes = []
            for response in self._watch:
                changes += response.changes
                if response.position:
                    for change in changes:
                        self.watched[change.entry.key].append(change.entry.version)
                    self._position, changes = response.position, []
                if until_caught_up and response.caught_up:
                    return True
            return False

        request = kv.WatchRequest(prefix=PREFIX, resume_after=self._position, keys_only=True)
        self._watch = self._rng.choice(self._clients).kv.Watch(request, 5 if until_caught_up else 1)
        try:
            return attempt(follow) or time.sleep(0.02)
        except grpc.RpcError as error:
            if error.code() != Code.OUT_OF_RANGE:
                raise
            print(f"the watch cannot resume: {error.details()}")
            self._position = b""
            self.watch_gaps += 1
            return False
        finally:
            self._watch.cancel()
