"""Faults that are repaired, faults that cannot be, and how the daemon reports both."""

import collections
import itertools
import random
import re
import time

import grpc
import pytest

import protos
from damage import (KINDS, REGIONS, assert_whole, fill, fill_with_stamps, lose_two_values,
                    pages_in_one_column, scrub_without_loss)
from harness import (KIB, MIB, PAGE, TIMEOUT, Client, Code, error_code, fails_with, repeating,
                     wait_until)
from protos import admin, get, kv, put, remove


@pytest.mark.both_media
def test_get_repairs_bytes_overwritten_from_outside(daemon, pool, rng):
    values = fill(daemon, rng)
    value = values[b"victim"] = rng.randbytes(1000)
    daemon.put(b"victim", value)
    daemon.scrub()  # on a disk, a change reaches its place only at a checkpoint
    places = [match.start() for match in re.finditer(re.escape(value), pool.path.read_bytes())]
    assert places
    for place in places:  # its home, and any copies that the log still holds
        pool.overwrite(place + 100, b"not what was stored")
        assert daemon.value(b"victim") == value
        if daemon.status().faults.repaired:
            daemon.scrub()
            assert pool.read(place, len(value)) == value
            break
        pool.overwrite(place, value)
    faults = daemon.status().faults
    assert faults.checksum_errors >= 1 and faults.repaired >= 1
    assert_whole(daemon, values)


@pytest.mark.both_media
@pytest.mark.parametrize("kind", KINDS)
def test_a_fault_is_repaired_counted_listed_and_logged(start, kind):
    daemon = start()
    key = b"bell\x07\n\xff"
    daemon.put(key, b"v" * 1000)
    before = int(time.time() * 1000)
    site = daemon.inject(kind, key=key)
    assert site.length_bytes == (PAGE if kind == admin.FAULT_KIND_MEDIA_ERROR else 8)
    assert daemon.status().faults.repaired == 0, "injection told the repair code"
    assert daemon.value(key) == b"v" * 1000

    (event,) = daemon.events()
    assert (event.kind, event.region, event.repaired) == (kind, admin.REGION_VALUE, True)
    assert event.offset < site.offset + site.length_bytes
    assert site.offset < event.offset + event.length_bytes
    assert event.unix_millis >= before
    faults = daemon.status().faults
    assert (faults.media_errors, faults.checksum_errors, faults.repaired) == (
        (1, 0, 1) if kind == admin.FAULT_KIND_MEDIA_ERROR else (0, 1, 1))
    daemon.wait_for_log(rf"in value at offset {event.offset}.*repaired")
    if kind == admin.FAULT_KIND_SCRIBBLE:
        assert event.key == key
        assert r'key "bell\x07\n\xff"' in daemon.log()

    daemon.stop()
    assert start().status().faults == faults


def test_events_come_newest_first_and_the_log_is_rate_limited(daemon):
    keys = [b"%03d" % i for i in range(400)]
    daemon.load(dict.fromkeys(keys, b"v" * 100))
    began = time.monotonic()
    for key in keys:
        daemon.inject(key=key)
        assert daemon.value(key) == b"v" * 100
    allowance = 201 + 10 * (time.monotonic() - began)
    assert [event.key for event in daemon.events()] == keys[:-101:-1]
    assert [event.key for event in daemon.events(3)] == keys[:-4:-1]
    daemon.stop()
    lines = daemon.log().count("scribble in value")
    assert 200 <= lines <= allowance
    assert lines + sum(map(int, re.findall(r"(\d+) more faults", daemon.log()))) == len(keys)


def test_injection_is_off_by_default(start):
    daemon = start(flags=())
    daemon.put(b"k", b"v")
    with fails_with(Code.FAILED_PRECONDITION, "--allow-fault-injection"):
        daemon.inject(key=b"k")


def test_bad_injections_are_refused(daemon):
    for fields in ({"kind": 0, "offset": 0}, {"kind": 9, "offset": 0}, {}, {"region": 0},
                   {"region": 99}, {"offset": 64 * MIB}, {"offset": 2**64 - 1},
                   {"offset": PAGE, "length_bytes": 2**64 - 1}):
        with fails_with(Code.INVALID_ARGUMENT):
            daemon.inject(**fields)
    with fails_with(Code.NOT_FOUND):
        daemon.inject(key=b"missing")
    with fails_with(Code.FAILED_PRECONDITION):
        daemon.inject(region=admin.REGION_VALUE)
    assert scrub_without_loss(daemon).repaired == 0


@pytest.mark.both_media
def test_scrub_repairs_each_region(daemon, rng):
    values = fill(daemon, rng)
    for kind, region in itertools.product(KINDS, REGIONS):
        repaired = daemon.status().faults.repaired
        daemon.inject(kind, region=region, seed=rng.getrandbits(63) + 1)
        progress = list(daemon.admin.Scrub(admin.ScrubRequest(), TIMEOUT))
        assert [message.done for message in progress] == [False] * (len(progress) - 1) + [True]
        assert progress[-1].scanned_bytes == progress[-1].total_bytes > 0
        assert progress[-1].unrepairable == 0
        assert daemon.status().scrub == progress[-1]
        # Space that was never used has no contents to get wrong.
        if region != admin.REGION_FREE_SPACE:
            assert daemon.status().faults.repaired > repaired, admin.Region.Name(region)
    assert_whole(daemon, values)


def test_scrubs_may_overlap_or_be_abandoned(daemon, rng):
    values = fill(daemon, rng)
    scrubs = [daemon.admin.Scrub(admin.ScrubRequest(), TIMEOUT) for _ in range(6)]
    for scrub in scrubs[:3]:
        scrub.cancel()
    assert all(list(scrub)[-1].done for scrub in scrubs[3:])
    assert_whole(daemon, values)


def test_the_paced_scrubber_finds_what_nobody_reads(start, pool, rng):
    daemon = start(scrub_interval="300ms")
    values = fill(daemon, rng)
    for region in (admin.REGION_VALUE, admin.REGION_PARITY, admin.REGION_SUPERBLOCK):
        repaired = daemon.status().faults.repaired
        daemon.inject(region=region, seed=rng.getrandbits(63) + 1)
        wait_until(lambda: daemon.status().faults.repaired > repaired)
    assert_whole(daemon, values)


def test_transactions_can_trigger_the_scrubber(start):
    daemon = start(flags=["--allow-fault-injection", "--scrub-every-transactions", "50"])
    daemon.put(b"cold", b"v" * 20 * KIB)
    daemon.inject(key=b"cold")
    for _ in range(60):
        daemon.put(b"hot", b"v")
    wait_until(lambda: daemon.status().faults.repaired > 0)
    assert daemon.events()[0].repaired


def test_a_thousand_faults_under_load_fail_no_request(daemon, rng):
    values = fill(daemon, rng, count=100)
    rounds = collections.Counter()

    def worker(name):
        client, choices = Client(daemon.address), random.Random(rng.random())
        keys = [b"load-%d-%d" % (name, i) for i in range(100)]

        def step():
            for key in choices.sample(keys, 2):
                assert client.value(key) == values.get(key)
            new = {key: choices.randbytes(choices.choice([20, 500, 9000]))
                   for key in choices.sample(keys, 10)}
            (gone, _), *kept = new.items()
            operations = [remove(gone), *itertools.starmap(put, kept), *map(get, new)]
            results = choices.choice([client.txn, client.pipeline])(operations)
            assert {error_code(result) for result in results} == {Code.OK}, results
            assert [r.get.value for r in results[11:]] == [value for _, value in kept]
            values.pop(gone, None)
            values.update(kept)
            rounds[name] += 1
        return step

    faults = list(itertools.islice(itertools.cycle(itertools.product(KINDS, REGIONS)), 1000))
    rng.shuffle(faults)
    with repeating(*map(worker, range(3))):
        for kind, region in faults:
            daemon.inject(kind, region=region, seed=rng.getrandbits(63) + 1)
            scrub_without_loss(daemon)
    assert len(rounds) == 3
    counts = daemon.status().faults
    # Some faults fall in space that holds nothing, or that a write replaces first.
    assert counts.repaired > 500 and counts.unrepairable == 0
    assert_whole(daemon, values)


def test_two_bad_pages_in_different_columns_are_both_repaired(daemon, pool):
    values = fill_with_stamps(daemon)
    first, second = pages_in_one_column(daemon, pool, values)
    for offset in (first, second + PAGE):
        daemon.inject(admin.FAULT_KIND_MEDIA_ERROR, offset=offset)
    assert_whole(daemon, values)


def assert_only_these_are_lost(daemon, values, lost):
    for key, result in zip(values, daemon.pipeline(map(get, values))):
        if key in lost:
            assert error_code(result) == Code.DATA_LOSS
            with fails_with(Code.DATA_LOSS):
                daemon.get(key)
        else:
            assert result.get.value == values[key]
    with fails_with(Code.DATA_LOSS):
        daemon.txn([put(b"side effect", b""), get(lost[0])])
    assert daemon.value(b"side effect") is None

    scanned = []
    with pytest.raises(grpc.RpcError) as caught:
        for page in daemon.kv.Scan(kv.ScanRequest(), TIMEOUT):
            scanned += [entry.key for entry in page.entries]
    assert caught.value.code() == Code.DATA_LOSS
    assert scanned == [key for key in values if key < lost[0]]

    status = daemon.status()
    assert status.health == admin.HEALTH_DATA_LOSS and status.health_detail
    assert status.lost_objects >= len(lost)
    assert sorted(daemon.lost_keys().keys) == lost
    assert daemon.serving() and not daemon.serving("pool")


@pytest.mark.both_media
def test_loss_beyond_repair_is_confined_and_can_be_cleared(start, pool, rng):
    values, pages = lose_two_values(start(), pool, rng)
    lost = sorted(pages.values())
    daemon = start()
    watch = daemon.health.Watch(protos.health.HealthCheckRequest(service="pool"), TIMEOUT)
    assert next(watch).status == protos.health.HealthCheckResponse.SERVING
    assert daemon.scrub().unrepairable >= 2
    assert next(watch).status == protos.health.HealthCheckResponse.NOT_SERVING
    assert not daemon.events()[0].repaired
    first = daemon.lost_keys(limit=1)
    assert len(first.keys) == 1 and first.truncated
    daemon.wait_for_log("beyond repair")
    daemon.wait_for_log("health is now data loss")

    for end in ("stop", "kill"):
        assert_only_these_are_lost(daemon, values, lost)
        getattr(daemon, end)()
        daemon = start()
        assert daemon.status().health == admin.HEALTH_DATA_LOSS
    assert_only_these_are_lost(daemon, values, lost)

    assert daemon.delete(lost[0])
    del values[lost[0]]
    values[lost[1]] = b"new"
    daemon.put(lost[1], b"new")
    assert not daemon.lost_keys().keys
    assert_whole(daemon, values)
    assert daemon.serving("pool")
    # The column protects its other pages again.
    row = daemon.status().space.row_bytes
    repaired = daemon.status().faults.repaired
    for offset in range(min(pages) % row, max(pages) + 5 * row, row):
        daemon.inject(admin.FAULT_KIND_MEDIA_ERROR, offset=offset)
        scrub_without_loss(daemon)
    assert daemon.status().faults.repaired >= repaired + 4
    assert_whole(daemon, values)
