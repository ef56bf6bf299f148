"""A node that returns is sent what it missed, and a new one all that there is."""

import math
import random

from harness import KIB, MIB, Code, repeating
from local import eventually
from nodes import ballast, entry_of
from protos import kv, put, remove

BALLAST_MIB = 16


def loaded(new_cluster, rng, **options):
    """What is sent to each node is counted."""
    cluster = new_cluster(relayed=True, **options).form()
    values = ballast(rng, BALLAST_MIB)
    cluster.nodes[0].load(values)
    return cluster, values


def bytes_to_rejoin(cluster, *nodes):
    before = sum(node.relay.received_bytes for node in cluster.nodes)
    for node in nodes:
        node.start()
    cluster.settle()
    return sum(node.relay.received_bytes for node in cluster.nodes) - before


def test_only_what_was_missed_is_sent(new_cluster, rng):
    cluster, values = loaded(new_cluster, rng)
    a, b, c = cluster.nodes
    c.kill()
    missed = ballast(rng, 1, b"missed/")
    a.load(missed)
    assert a.delete(values.popitem()[0])
    assert MIB < bytes_to_rejoin(cluster, c) < 4 * MIB

    for node in cluster.nodes:
        node.kill()
    assert bytes_to_rejoin(cluster, c, b, a) < 2 * MIB
    cluster.assert_all_hold(values | missed)


def test_a_deposed_primary_fetches_only_the_keys_of_its_tail(new_cluster, rng):
    cluster, values = loaded(new_cluster, rng)
    changed, deleted, *_ = values
    tail = kv.TxnRequest(operations=[put(changed, b"tail"), remove(deleted), put(b"new", b"tail")])
    # It must write before its lease lapses, which a busy machine may keep it from.
    for _ in range(5):
        primary, *others = cluster.roles()
        for node in others:
            node.kill()
        call = primary.kv.Txn.future(tail, 1)
        assert call.code() in (Code.UNAVAILABLE, Code.DEADLINE_EXCEEDED, Code.CANCELLED)
        primary.kill()
        with primary.copy_alone() as alone:
            has_tail = alone.value(b"new") == b"tail"
        for node in others:
            node.start()
        values[b"later"] = b"1"
        cluster.settle().put(b"later", b"1")
        assert bytes_to_rejoin(cluster, primary) < 2 * MIB
        if has_tail:
            break
    assert has_tail
    cluster.assert_all_hold(values)


def test_a_wiped_node_copies_and_shows_its_progress(new_cluster, rng):
    cluster, values = loaded(new_cluster, rng, flags=("--history", "4MiB"))
    a, _, c = cluster.nodes
    c.wipe()
    cluster.settle()
    c.relay.limit_bytes = c.relay.received_bytes + BALLAST_MIB * MIB * 3 // 4
    c.start()

    def progress():
        entry = entry_of(a.view(), c)
        return entry.state == "copying" and entry.keys_copied and entry
    entry = eventually(progress, a.view)
    assert not entry.in_sync and entry.keys_copied < entry.keys_expected <= len(values)
    values[b"meanwhile"] = b"1"
    a.put(b"meanwhile", b"1")

    # Half a copy must not pass for a whole one.
    c.kill()
    with c.copy_alone() as alone:
        assert "still copying" in alone.log()
    c.relay.limit_bytes = math.inf
    c.start()
    cluster.assert_all_hold(values)


def test_a_wiped_primary_that_returns_at_once_does_not_lead(cluster, rng):
    a = cluster.nodes[0]
    values = ballast(rng, 1)
    a.load(values)
    a.wipe()
    a.start()
    assert cluster.settle() is not a
    cluster.assert_all_hold(values)


def test_a_node_behind_a_tiny_history_copies_under_load(new_cluster, rng):
    cluster = new_cluster(size="128MiB", flags=("--history", "1MiB")).form()
    a, _, c = cluster.nodes
    values = ballast(rng, 48)
    a.load(values)
    keys, choices = list(values), random.Random(rng.random())

    def churn():
        gone, *changed = choices.sample(keys, 8)
        new = {key: choices.randbytes(choices.choice([10, 16 * KIB])) for key in changed}
        a.txn([remove(gone), *(put(key, value) for key, value in new.items())])
        values.pop(gone, None)
        values.update(new)

    c.kill()
    for _ in range(100):
        churn()
    with repeating(churn), a.memory_bounded_by(40 * MIB):
        c.start()
        cluster.settle()
    cluster.assert_all_hold(values)


def test_a_stale_node_s_old_keys_make_room_for_its_copy(new_cluster, rng):
    cluster = new_cluster(flags=("--history", "1MiB")).form()
    a, _, c = cluster.nodes
    a.load(ballast(rng, 33, b"z/"))
    cluster.settle()
    c.kill()
    a.delete_range(prefix=b"z/")
    values = ballast(rng, 33, b"a/")
    a.load(values)
    c.start()
    assert cluster.verify() == len(values)


def test_two_members_go_on_after_the_longer_one_has_lost_its_history(new_cluster, rng):
    cluster = new_cluster(flags=("--history", "16MiB")).form("ab")
    a, b = cluster.nodes
    a.put(b"answered", b"1")
    b.pause()
    unanswered = [put(key, value) for key, value in ballast(rng, 3).items()]
    call = a.kv.Txn.future(kv.TxnRequest(operations=unanswered), 60)
    eventually(lambda: a.status().key_count > 1 or call.done())
    for node in (a, b):
        node.kill()
    a.flags = ["--history", "1MiB"]
    for node in (a, b):
        node.start()
    cluster.settle().put(b"later", b"2")
    cluster.assert_all_hold({b"answered": b"1", b"later": b"2"})
