"""Planned changes of the primary fail no call of the C++ client, and the API's promises hold."""

import contextlib
import json
import subprocess
import time

import pytest

from harness import MIB, Code, fails_with, repeating
from local import eventually
from nodes import assert_same, finish
from protos import kv, put, remove


def changes_since(client, position):
    changes = []
    for response in client.watch(resume_after=position):
        changes += response.changes
        if response.caught_up:
            return changes


@contextlib.contextmanager
def no_call_failing(cluster):
    """Keeps an import and single calls going. Yields a function that waits for more of both."""
    def feed():
        batch = [f"line/{len(lines) + n:07}" for n in range(100)]
        importer.stdin.write("".join(f"{key}\t{key * 5}\n" for key in batch))
        importer.stdin.flush()
        lines.extend(batch)
        time.sleep(0.02)

    def call():
        key = f"single/{len(singles):07}"
        cluster.ctl("put", key, key, "--if-absent")
        assert cluster.ctl("get", key) == key
        singles.append(key)

    def wait_for_load():
        def imported():
            assert importer.poll() is None, importer.stderr.read()
            return primary.count(prefix=b"line/")
        primary = cluster.settle()
        before = imported(), len(singles)
        eventually(lambda: imported() > before[0] and len(singles) > before[1])

    lines, singles = [], []
    position = next(cluster.nodes[0].watch()).position
    with cluster.begin_ctl("import", "-", "--json", stdin=subprocess.PIPE) as importer:
        with repeating(feed, call, seconds=120):
            yield wait_for_load
            wait_for_load()
        assert json.loads(finish(importer))["stored"] == len(lines)
    keys = [change.entry.key.decode() for change in changes_since(cluster.settle(), position)]
    each_once = sorted(keys) == lines + singles
    assert each_once, f"{len(keys)} puts of {len(set(keys))} keys, for {len(lines + singles)}"
    cluster.verify()


def test_handovers_fail_no_call(shared):
    with no_call_failing(shared) as wait_for_load:
        for _ in range(4):
            wait_for_load()
            _, successor, bystander = shared.roles()
            shared.ctl("cluster", "handover", successor.name, at=[bystander])
            assert shared.settle() is successor


def test_a_rolling_restart_fails_no_call(shared):
    with no_call_failing(shared) as wait_for_load:
        for role in (0, 1, 0):
            wait_for_load()
            node = shared.roles()[role]
            node.stop()
            node.start()


def test_a_node_that_is_out_of_sync_is_no_successor(shared):
    primary, _, stale = shared.roles()
    stale.stop()
    shared.settle()
    assert stale.name in shared.ctl("cluster", "handover", stale.name, status=1)
    assert shared.settle() is primary


def test_versions_never_repeat(shared):
    versions = []
    for node in shared.nodes * 2:
        shared.hand_over(node)
        versions += [node.put(b"k", b"v", expected_version=0)]
        # Neither of these versions is left in any record.
        versions += [node.txn([put(b"k", b"w"), remove(b"k")])[0].put.version]
    assert versions == sorted(set(versions))


def test_a_watch_resumes_on_any_node(shared):
    position = next(shared.nodes[0].watch()).position
    expected = []
    for node in shared.nodes:
        shared.hand_over(node)
        key = node.name.encode()
        expected += [(kv.Change.KIND_PUT, key, b"v", node.put(key, b"v")),
                     (kv.Change.KIND_DELETE, key, b"", 0)]
        node.delete(key)
    for node in shared.nodes:
        shared.hand_over(node)
        assert [(each.kind, each.entry.key, each.entry.value, each.entry.version)
                for each in changes_since(shared.nodes[0], position)] == expected


@pytest.mark.parametrize("skew_seconds", [-7200, 7200])
def test_expiry_goes_by_the_primary_s_clock(new_cluster, skew_seconds):
    cluster = new_cluster()
    a, b = cluster.add("a"), cluster.add("b", shimmed=True)
    b.shim.shift_clock(skew_seconds)
    cluster.form()
    a.put(b"hour", b"v", ttl_millis=3_600_000)
    a.put(b"gone", b"v", ttl_millis=50)
    eventually(lambda: a.value(b"gone") is None)
    a.put(b"soon", b"v", ttl_millis=1500)
    a.kill()
    cluster.add("c").start()
    assert cluster.settle() is b
    assert (b.value(b"hour"), b.value(b"gone")) == (b"v", None)
    b.put(b"another hour", b"v", ttl_millis=3_600_000)
    b.put(b"soon too", b"v", ttl_millis=200)
    eventually(lambda: b.count() == 2)

    # A restart reads the wall clock afresh.
    b.stop()
    a.start(), b.start()
    for node in (a, b):
        cluster.hand_over(node)
        assert node.contents().keys() == {b"hour", b"another hour"}


def test_the_largest_value_outgrows_the_history_and_is_replicated(new_cluster, rng):
    cluster = new_cluster(size="192MiB", flags=("--history", "4MiB")).form()
    a, b, c = cluster.nodes
    values = {b"before": b"1", b"large": rng.randbytes(64 * MIB), b"after": b"2"}
    for key, value in values.items():
        b.put(key, value)
    with fails_with(Code.RESOURCE_EXHAUSTED, "history"):
        a.txn([put(b"%d" % n, bytes(1000)) for n in range(6000)])
    a.kill()
    cluster.settle()
    assert_same(c.contents(), values)
    a.start()
    cluster.assert_all_hold(values)
