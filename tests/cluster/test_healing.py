"""Keys that parity cannot repair come from another node, and pools that fill lose nothing."""

import grpc
import pytest

from damage import fill_with_stamps, pages_in_one_column
from harness import KIB, Code
from local import eventually
from nodes import assert_same, entry_of
from protos import admin, get


def damage_beyond_parity(node, pages):
    for offset in pages:
        node.inject(admin.FAULT_KIND_MEDIA_ERROR, offset=offset)


def assert_mended(node):
    eventually(lambda: not node.lost_keys().keys and node.scrub().unrepairable == 0
               and node.status().health == admin.HEALTH_OK, node.status)
    assert node.status().faults.unrepairable > 0, "parity was enough"


@pytest.mark.parametrize("call", ["get", "scan", "txn", "pipeline", "backup"])
def test_the_primary_fetches_a_lost_key_before_it_answers(shared, call, tmp_path):
    primary = shared.settle()
    values = fill_with_stamps(primary)
    versions = {entry.key: entry.version for entry in primary.scan(keys_only=True)}
    fetched = primary.metric("keys_fetched_total")
    damage_beyond_parity(primary, pages_in_one_column(primary, primary.pool, values))
    if call == "get":
        assert_same({key: primary.value(key) for key in values}, values)
    elif call == "scan":
        assert_same(primary.contents(), values)
    elif call == "backup":
        shared.ctl("backup", tmp_path / "backup")
    else:
        results = getattr(primary, call)([get(key) for key in values])
        assert_same({key: result.get.value for key, result in zip(values, results)}, values)
    assert primary.metric("keys_fetched_total") > fetched
    assert_mended(primary)
    assert {entry.key: entry.version for entry in primary.scan()} == versions
    assert shared.verify() == len(values)


def test_a_replica_mends_its_lost_keys_after_a_scrub(cluster):
    a, b, _ = cluster.nodes
    values = fill_with_stamps(a)
    pages = pages_in_one_column(a, a.pool, values)
    cluster.hand_over(b)
    damage_beyond_parity(a, pages)
    a.scrub()
    assert_mended(a)
    cluster.assert_all_hold(values)


def test_verify_finds_a_difference(new_cluster):
    # Without checksums, nothing else notices a scribble.
    cluster = new_cluster(flags=("--protection", "mlp")).form()
    a, _, c = cluster.nodes
    a.load({b"key-%d" % n: bytes(1000) for n in range(100)})
    assert cluster.verify() == 100
    c.inject(key=b"key-42", seed=1)
    (problem,) = a.view(verify=True).problems
    assert "key-42" in problem.what and problem.next_step
    assert "key-42" in cluster.ctl("cluster", "status", "--verify", status=5)


def fill_up(client, rng, values, until=lambda: False):
    """Returns whether a put was refused."""
    for number in range(len(values), 2000):
        key, value = b"%05d" % number, rng.randbytes(100 * KIB)
        try:
            client.put(key, value)
        except grpc.RpcError as error:
            assert error.code() == Code.RESOURCE_EXHAUSTED, error.details()
            return True
        values[key] = value
        if until():
            break
    return False


def test_full_pools_refuse_puts_and_take_deletes(cluster, rng):
    a, b, _ = cluster.nodes
    values = {}
    assert fill_up(a, rng, values) and len(values) > 200
    assert cluster.verify() == len(values)
    cluster.hand_over(b)
    for key in list(values)[:100]:
        assert a.delete(key)
        del values[key]
    values[b"again"] = bytes(100 * KIB)
    a.put(b"again", values[b"again"])
    cluster.assert_all_hold(values)


def test_a_smaller_node_that_fills_leaves_the_set_until_it_is_grown(new_cluster, rng):
    cluster = new_cluster(size="128MiB", flags=("--history", "8MiB"))
    a, b, c = cluster.add("a"), cluster.add("b"), cluster.add("c", size="64MiB")
    cluster.form()
    values = {}
    assert not fill_up(a, rng, values, until=lambda: len(values) == 700)
    cluster.settle([a, b])
    assert a.view().problems and not entry_of(a.view(), c).in_sync
    cluster.ctl("grow", "128MiB", at=[c])
    cluster.assert_all_hold(values)


def test_a_primary_with_a_shorter_history_takes_no_put_that_the_others_cannot(new_cluster, rng):
    cluster = new_cluster()
    for name, size in zip("abc", ("4MiB", "24MiB", "24MiB")):
        cluster.add(name, flags=("--history", size))
    a = cluster.form().nodes[0]
    values = {}
    assert fill_up(a, rng, values)
    assert a.delete(values.popitem()[0])
    assert cluster.verify() == len(values)


def test_a_well_filled_store_fits_into_pools_of_its_size(new_cluster, rng):
    cluster = new_cluster()
    a, _, _ = map(cluster.add, "abc")
    values = {}
    assert not fill_up(a.start(alone=True), rng, values, until=lambda: len(values) == 480)
    a.stop()
    assert cluster.form().verify() == len(values)
