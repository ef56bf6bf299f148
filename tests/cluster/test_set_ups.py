"""Bad set-ups get a clear error and lose nothing; and the commands that change the members."""

import shutil

from harness import TIMEOUT, Code, fails_with
from local import eventually, new_address
from nodes import ballast, entry_of
from protos import cluster as pb

VALUES = {b"ours": b"1"}
THEIRS = {b"theirs": b"2"}


def assert_undisturbed(cluster, members):
    primary = cluster.settle(members)
    primary.load(VALUES)
    assert primary.contents() == VALUES


def test_pools_that_are_not_the_cluster_s_are_refused_and_left_alone(cluster, new_cluster):
    members = list(cluster.nodes)
    other = new_cluster().form("xy")
    other.nodes[0].load(THEIRS)
    for node in other.nodes:
        node.kill()
    foreign, filled = cluster.add("foreign"), cluster.add("filled")
    shutil.copyfile(other.nodes[0].pool.path, foreign.pool.path)
    filled.start(alone=True).load(THEIRS)
    filled.stop()

    foreign.start(), filled.start()
    foreign.refusal("another cluster")
    filled.refusal("data|keys")
    for node in (foreign, filled):
        with fails_with(Code.FAILED_PRECONDITION):
            node.init()
    assert_undisturbed(cluster, members)
    for node in (foreign, filled):
        node.stop()
        assert node.stored() == THEIRS


def test_a_name_in_use_and_an_unreachable_address_are_refused(cluster):
    members = list(cluster.nodes)
    config = cluster.etcd.config(cluster.name)
    twins = [cluster.add(name, label=f"second-{name}").start() for name in "ab"]
    for twin in twins:
        twin.refusal("name")
    assert cluster.etcd.config(cluster.name) == config
    nowhere = new_address()
    hidden = cluster.add("hidden", flags=("--advertise", nowhere)).start()
    assert "--advertise" in hidden.refusal(nowhere).next_step
    assert_undisturbed(cluster, members)


def test_a_pool_that_is_too_small_is_refused(new_cluster, rng):
    cluster = new_cluster(size="128MiB", flags=("--history", "8MiB")).form("ab")
    a, b = cluster.nodes
    a.load(ballast(rng, 70))
    small = cluster.add("c", size="64MiB").start()
    assert "grow" in small.refusal("small").next_step
    assert cluster.settle([a, b]).put(b"k", b"v")


def test_a_member_s_pool_opens_alone_and_is_refused_once_written_to(cluster):
    a, b, c = cluster.nodes
    a.load(VALUES)
    c.stop()
    assert c.start(alone=True).contents() == VALUES
    assert "cannot go back once it is written to" in c.log()
    c.stop()
    c.start()
    cluster.settle()

    c.stop()
    c.start(alone=True).load(THEIRS)
    c.stop()
    c.start().refusal("without|alone|outside|data|keys")
    assert_undisturbed(cluster, [a, b])
    c.stop()
    assert c.stored() == VALUES | THEIRS


def test_an_older_copy_of_a_member_s_pool_loses_no_write(cluster):
    a, b, c = cluster.nodes
    older = cluster.folder / "older"
    a.put(b"first", b"1")
    c.pause()
    shutil.copyfile(c.pool.path, older)
    c.resume()
    cluster.settle().put(b"second", b"2")
    c.kill()
    older.replace(c.pool.path)
    c.start()
    cluster.settle().put(b"third", b"3")
    cluster.assert_all_hold({b"first": b"1", b"second": b"2", b"third": b"3"})


def test_a_removed_node_returns_only_with_a_new_pool(cluster):
    a, b, c = cluster.nodes
    a.load(VALUES)
    cluster.ctl("cluster", "remove", "c", at=[b])
    c.refusal("removed")
    assert not entry_of(a.view(), c).name
    with fails_with(Code.FAILED_PRECONDITION):
        a.cluster.Remove(pb.RemoveRequest(node="b"), TIMEOUT)
    c.stop()
    assert c.stored() == VALUES
    c.start().refusal("removed")
    assert_undisturbed(cluster, [a, b])
    c.wipe()
    c.start()
    cluster.assert_all_hold(VALUES)


def test_a_stale_survivor_is_forced_and_the_others_give_up_what_it_lacks(cluster):
    a, b, c = cluster.nodes
    a.load(VALUES)
    c.kill()
    lost_version = a.put(b"lost", b"1")
    a.kill(), b.kill()
    c.start()
    eventually(lambda: any("force-primary" in each.next_step for each in c.view().problems), c.view)
    cluster.ctl("cluster", "force-primary", at=[c], status=2)
    cluster.ctl("cluster", "force-primary", "--accept-data-loss", at=[c])
    assert c.contents() == VALUES and not c.view().takes_writes
    a.start(), b.start()
    assert cluster.settle() is c
    assert c.put(b"lost", b"2", expected_version=0) != lost_version
    cluster.assert_all_hold(VALUES | {b"lost": b"2"})
