"""The disk fails at random under a daemon at work. No answer is wrong, and no write is lost.

A seed replays the faults and the requests, but not how the threads meet them.
"""

import collections
import concurrent.futures
import contextlib
import functools
import itertools
import os
import random
import time

import harness
import stores
from harness import PAGE
from model import User

PHASES = ("load", "scrub", "open")
KINDS = ("r", "w", "rw")
WIDTHS = ("page", "pages", "disk")
ENDINGS = ("carry on", "kill", "stop", "remount", "power cut")
MUST_HAPPEN = (
    *(f"{what} failed in {phase}" for what in ("read", "write") for phase in PHASES),
    *(f"{kinds} fault hit" for kinds in KINDS), *(f"{width} hit" for width in WIDTHS), *ENDINGS,
    "reclaim", "refused open", "read-only", "served again with no restart",
    "put", "overwrite", "delete", "txn", "large value", "read", "scan",
    "read with no answer", "write with no answer")
ROUNDS = int(os.environ.get("PANGOLIN_DISK_ROUNDS", 27))
# For the events that luck has not brought yet.
SPARE_ROUNDS = 270


class Ordeal:
    def __init__(self, disk, start, rng):
        self.disk = disk
        self.rng = rng
        self._start = start
        self._counts = collections.Counter()
        self.users = [User(prefix, random.Random(rng.random())) for prefix in (b"a", b"b", b"c")]
        self.daemon = start()
        self.layout = stores.Layout(self.daemon.status().space)
        for user in self.users:
            user.fill(self.daemon)
        self.daemon.scrub()

    def note(self, event):
        print(f"  {event}")
        self._counts[event] += 1

    def counts(self):
        return sum((user.counts for user in self.users), self._counts)

    def missing(self):
        counts = self.counts()
        return [event for event in MUST_HAPPEN if not counts[event]]

    def start(self):
        self.daemon = self._start()
        for user in self.users:
            user.note_restart()

    @contextlib.contextmanager
    def load(self, steps):
        def work(user, daemon):
            for _ in range(steps):
                user.step(daemon)
        with concurrent.futures.ThreadPoolExecutor(len(self.users)) as threads:
            futures = [threads.submit(work, user, self.daemon) for user in self.users]
            yield
            for future in futures:
                future.result()

    def work(self, steps):
        with self.load(steps):
            pass

    def reclaim(self):
        self.note("reclaim")
        self.disk.write_back()
        self.disk.reclaim(self.daemon)

    def aim(self, width, kinds):
        """Ranges of the pool that start at pages in use."""
        stored, layout, rng = self.disk.stored(), self.layout, self.rng

        def page_in_use():
            first, length = rng.choice((
                (0, 8 * PAGE), (layout.mirror[0], 8 * PAGE), layout.metadata, layout.mirror,
                layout.parity, layout.data, layout.data, layout.data))
            return rng.choice([page for page in range(first, first + length, PAGE)
                               if stored.count(0, page, page + PAGE) < PAGE])
        if width == "page":
            return [(page_in_use(), PAGE)]
        page = page_in_use()
        return rng.choice((
            [(page, PAGE), (page + layout.row, PAGE)],
            [(page_in_use(), PAGE) for _ in range(8)],
            [(page, rng.randint(2, 2 * layout.row // PAGE) * PAGE)],
            [layout.parity if "r" in kinds else layout.data], [stores.WHOLE_POOL]))

    def fail(self, kinds, width):
        if width == "disk":
            self.disk.fail_everywhere(kinds)
        else:
            ranges = self.aim(width, kinds)
            print(f"  at {ranges}")
            self.disk.fail(kinds, *ranges)

    def suffer(self, phase, kinds, width):
        rng = self.rng
        if phase == "open":
            self.disk.reclaim()
            self.fail(kinds, width)
            try:
                self.start()
            except stores.Refused as refusal:
                print(f"  {str(refusal).splitlines()[-1]}")
                self.note("refused open")
                self.daemon = None
            return
        if rng.random() < 0.7:
            self.reclaim()
        with self.load(12):
            self.fail(kinds, width)
            if phase == "scrub":
                self.daemon.try_scrub()

    def end(self, ending):
        """Ends the daemon at work, and leaves the disk sound."""
        self.note(ending)
        if self.daemon:
            assert self.daemon.process.poll() is None, f"pangolind died:\n{self.daemon.log()}"
            with self.load(6):
                time.sleep(self.rng.random() * 0.03)
                if ending == "power cut":
                    self.disk.cut_power(self.rng)
                if ending == "stop":
                    self.daemon.terminate()
                else:
                    self.daemon.process.kill()
            self.daemon.kill()
        elif ending == "power cut":
            self.disk.cut_power(self.rng)
        if ending in ("remount", "power cut"):
            self.disk.remount(heal=True)
        self.disk.heal()

    def verify(self):
        return all(user.verify(self.daemon) for user in self.users)

    def round(self, phase, kinds, width):
        disk, rng = self.disk, self.rng
        self.work(rng.randint(0, 10))
        if phase == "open":
            self.end(rng.choice(ENDINGS[1:]))
        self.suffer_and_count(phase, kinds, width)
        # A file system that could not write its own blocks has given up.
        needs_mount = width == "disk" and "w" in kinds
        unanswered = self.counts()["read with no answer"]
        if self.daemon:
            self.work(4)
        if self.daemon and not needs_mount:
            if rng.random() < 0.5:
                disk.heal()
            self.reclaim()
            self.work(4)
        read_only = self.daemon and stores.is_read_only(self.daemon)
        if read_only:
            self.note("read-only")
        ending = rng.choice(ENDINGS[3:] if needs_mount else ENDINGS[:1] * 3 + ENDINGS)
        if ending == "carry on" and self.daemon:
            self.note(ending)
            disk.heal()
            harness.wait_until(self.verify)
            if self.counts()["read with no answer"] > unanswered:
                self.note("served again with no restart")
            if not stores.is_read_only(self.daemon):
                return
        self.end("kill" if ending == "carry on" else ending)
        self.start()
        if rng.random() < 0.5:
            assert self.verify(), "the disk is sound, and yet not all is served after a restart"

    def suffer_and_count(self, phase, kinds, width):
        before = self.disk.counts()
        self.suffer(phase, kinds, width)
        after = self.disk.counts()
        if after.failed_reads > before.failed_reads:
            self.note(f"read failed in {phase}")
        if after.failed_writes > before.failed_writes:
            self.note(f"write failed in {phase}")
        if after != before:
            self.note(f"{kinds} fault hit")
            self.note(f"{width} hit")


def shuffled_for_ever(rng, cards):
    while True:
        yield from rng.sample(cards, len(cards))


def test_random_faults(disk, start, rng):
    ordeal = Ordeal(disk, start, rng)
    deck = shuffled_for_ever(rng, list(itertools.product(PHASES, KINDS, WIDTHS)))
    for number in range(ROUNDS + SPARE_ROUNDS):
        if number >= ROUNDS and not ordeal.missing():
            break
        print(f"round {number} at {time.strftime('%T')}:", *(fault := next(deck)))
        ordeal.round(*fault)
    print(sorted(ordeal.counts().items()))
    assert not ordeal.missing()

    ordeal.end("remount")
    ordeal.start()
    assert ordeal.verify()
    ordeal.daemon.stop()
    values = {key: value for user in ordeal.users for key, value in user.values().items()}
    stores.assert_whole_on_disk(disk, start, values)


def test_a_watch_misses_nothing_of_it(disk, start, rng):
    ordeal = Ordeal(disk, functools.partial(start, flags=("--history", "4MiB")), rng)
    copy, position = {}, b""

    def catch_up():
        nonlocal position
        changes = []
        with stores.unless_unavailable():
            for response in ordeal.daemon.watch(resume_after=position, with_existing=not position):
                changes += response.changes
                if response.caught_up:
                    copy.update((change.entry.key, change) for change in changes)
                    position = response.position
                    return True
        return False

    for fault in rng.sample(list(itertools.product(PHASES, KINDS, WIDTHS)), max(ROUNDS // 4, 1)):
        harness.wait_until(catch_up)
        print("round:", *fault)
        ordeal.round(*fault)
    harness.wait_until(catch_up)
    assert ordeal.verify()
    assert {key: change.entry.value for key, change in copy.items()
            if change.kind == change.KIND_PUT} == ordeal.daemon.contents()
