"""pangolin-pool: what each verb prints, what it changes, and its exit status."""

import re

import pytest

from damage import REGIONS, assert_whole, fill, lose_two_values
from harness import MIB, PAGE, Code, Pool, error_code, fails_with
from protos import admin, get


def expect(result, status, pattern=""):
    assert result.returncode == status, result.stdout + result.stderr
    assert re.search(pattern, result.stdout + result.stderr), result.stdout + result.stderr


def expect_unchanged(pool, verb, *arguments, status, pattern=""):
    before = pool.digest()
    result = pool.tool(verb, *arguments)
    expect(result, status, pattern)
    assert pool.digest() == before
    return result


@pytest.fixture
def new_pool(pool):
    (pool.folder / "new").mkdir()
    return Pool(pool.folder / "new", pool.medium)


@pytest.mark.both_media
def test_create_and_info(pool, start):
    expect(pool.tool("create", "--size", "100MiB"), 0)
    assert (pool.path.stat().st_size, pool.path.stat().st_mode & 0o777) == (100 * MIB, 0o600)
    expect_unchanged(pool, "create", "--size", "64MiB", status=1, pattern="exists")
    daemon = start()
    daemon.put(b"k", b"v")
    uuid = daemon.status().uuid
    daemon.kill()
    expect_unchanged(pool, "info", status=0,
                     pattern=rf"(?s)uuid: +{uuid}\n.*keys: +1\n.*not clean.*health: +ok")


def test_a_file_system_that_keeps_less_is_named(pool):
    for words in (("create", "--size", "64MiB"), ("info",), ("check",)):
        expect(pool.tool(*words), 0, "warning: +tmpfs")


def test_usage_errors(pool):
    expect(pool.run("pangolin-pool"), 2)
    expect(pool.tool("polish"), 2)
    expect(pool.tool("create", "--size", "1MiB"), 2, "64 MiB")
    expect(pool.tool("check", "--accept-log-loss"), 2, "--repair")
    expect(pool.tool("check", "--accept-loss"), 2, "--repair")
    expect(pool.run("pangolin-pool", "check", "-hot.pool"), 2, "begins with a dash")
    expect(pool.run("pangolin-pool", "check", "-h"), 0, "--repair")
    expect(pool.run("pangolin-pool", "--help"), 0, "salvage")
    expect(pool.run("pangolin-pool", "--version"), 0, r"\d+\.\d+")
    assert pool.files() == []


@pytest.mark.parametrize("verb", ["info", "check", "salvage"])
def test_a_missing_busy_or_foreign_pool_is_a_failure(pool, new_pool, start, verb):
    arguments = [new_pool.path] if verb == "salvage" else []
    expect(pool.tool(verb, *arguments), 1, "test.pool")
    daemon = start()
    expect(pool.tool(verb, *arguments), 1, "in use")
    daemon.stop()
    pool.path.write_text("something else\n" * 1000)
    expect_unchanged(pool, verb, *arguments, status=1, pattern="not a")
    assert new_pool.files() == []


@pytest.mark.both_media
def test_check_of_a_crashed_pool_finds_no_damage(daemon, pool, rng):
    fill(daemon, rng)
    daemon.kill()
    result = expect_unchanged(pool, "check", status=0, pattern="600 keys, 0 faults")
    assert "100%" in result.stderr


@pytest.mark.parametrize("region", [r for r in REGIONS if r != admin.REGION_FREE_SPACE],
                         ids=admin.Region.Name)
def test_check_repairs_only_when_asked(start, pool, rng, region):
    daemon = start()
    values = fill(daemon, rng)
    site = daemon.inject(region=region, seed=rng.getrandbits(63) + 1)
    daemon.scrub()
    daemon.stop()
    pool.invert(site.offset, site.length_bytes)
    expect_unchanged(pool, "check", status=5, pattern="--repair")
    expect(pool.tool("check", "--repair"), 0, r"[1-9]\d* faults repaired")
    expect_unchanged(pool, "check", status=0, pattern=" 0 faults")
    assert_whole(start(), values)


def test_check_names_lost_keys_and_salvage_saves_the_rest(start, pool, new_pool, rng):
    values, pages = lose_two_values(start(), pool, rng)
    lost = sorted(pages.values())
    result = expect_unchanged(pool, "check", status=6)
    assert sorted(re.findall('lost key "(.*)"', result.stdout)) == [key.decode() for key in lost]
    expect(pool.tool("check", "--repair"), 6)
    expect(pool.tool("info"), 6, "data loss")
    expect_unchanged(pool, "salvage", new_pool.path, status=6, pattern="2 records were left out")
    assert_whole(start(new_pool), {key: values[key] for key in values.keys() - lost})


@pytest.mark.both_media
def test_salvage_keeps_versions_and_revives_nothing(start, pool, new_pool, rng):
    daemon = start()
    keys = list(fill(daemon, rng))
    for key in keys[:40]:
        daemon.delete(key)
    daemon.load(dict.fromkeys(keys[40:80], b"overwritten"))
    daemon.put(b"expiring", b"v", ttl_millis=3_600_000)
    highest = daemon.put(b"deleted last", b"v")
    daemon.delete(b"deleted last")
    entries = daemon.scan()
    daemon.kill()

    expect_unchanged(pool, "salvage", new_pool.path, "--size", "80MiB", status=0,
                     pattern=f"copied {len(entries)} records")
    assert new_pool.files() == ["test.pool"]
    daemon = start(new_pool)
    assert daemon.scan() == entries
    assert daemon.put(b"deleted last", b"v") > highest


def lose_an_index_node(daemon, pool, rng, record_of=None):
    row = daemon.status().space.row_bytes
    sites = []
    for target in [{"region": admin.REGION_INDEX}, *([{"key": record_of}] if record_of else [])]:
        sites.append(daemon.inject(seed=rng.getrandbits(63) + 1, **target))
        daemon.scrub()
    daemon.stop()
    # The parity row ends where the second copy of the superblock starts.
    parity = pool.path.read_bytes().rindex(pool.read(0, PAGE)) - row
    pool.overwrite(parity, rng.randbytes(row))
    pool.invert(sites[0].offset, 1)
    if record_of:
        pool.overwrite(sites[1].offset // 64 * 64 - 128, bytes(256))


def test_neither_salvage_nor_repair_needs_the_index(start, pool, new_pool, rng):
    daemon = start()
    values = fill(daemon, rng)
    lose_an_index_node(daemon, pool, rng)
    expect_unchanged(pool, "check", status=5, pattern="index .*: repairable")
    expect(pool.tool("salvage", new_pool.path), 6, f"copied {len(values)} records")
    assert_whole(start(new_pool), values)
    expect(pool.tool("check", "--repair"), 0)
    assert_whole(start(), values)


@pytest.mark.parametrize("online", [False, True])
def test_a_key_lost_with_its_name_is_missing_only_once_that_is_accepted(start, pool, rng, online):
    daemon = start()
    # Of different sizes, so that the damage to one record spares the other.
    daemon.load({b"gone": b"g", b"kept": bytes(5000)})
    lose_an_index_node(daemon, pool, rng, record_of=b"gone")
    expect(pool.tool("check", "--repair"), 6, "(?s)keys may be lost from .*--accept-loss")
    daemon = start()
    with fails_with(Code.DATA_LOSS):
        daemon.get(b"gone")
    ctl = ("pangolinctl", "-s", daemon.address)
    expect(pool.run(*ctl, "lost"), 6, "(?s)keys may be lost from .*accept-loss")
    if online:
        expect(pool.run(*ctl, "accept-loss"), 0, "state: OK")
    else:
        daemon.stop()
        expect(pool.tool("check", "--repair", "--accept-loss"), 0, "accepted data loss")
        daemon = start()
    assert daemon.value(b"gone") is None
    assert_whole(daemon, {b"kept": bytes(5000)})


def test_a_lost_log_record_needs_the_operators_consent(start, pool, new_pool, rng):
    daemon = start(workers=1)
    values = {b"%d" % i: rng.randbytes(100) for i in range(5)}
    for key, value in values.items():
        daemon.put(key, value)
    daemon.kill()
    # The value's home comes last in the file, after both copies of the log.
    copies = list(re.finditer(re.escape(values[b"2"]), pool.path.read_bytes()))[:-1]
    for copy in copies:
        pool.overwrite(copy.start(), bytes(100))

    before = pool.digest()
    expect(pool.run("pangolind", "--pool", pool.path, "--listen", "127.0.0.1:0"), 6, "log")
    assert pool.digest() == before
    expect_unchanged(pool, "check", "--repair", status=6, pattern="--accept-log-loss")
    expect_unchanged(pool, "salvage", new_pool.path, status=6, pattern="older values")
    assert start(new_pool).contents().items() >= values.items() - {(b"2", values[b"2"])}

    # The record also changed an index node, which may go with it. Then the exit status says so.
    result = pool.tool("check", "--repair", "--accept-log-loss")
    daemon = start()
    expect(result, {admin.HEALTH_OK: 0, admin.HEALTH_DATA_LOSS: 6}[daemon.status().health], "log")
    del values[b"2"]
    for value, answer in zip(values.values(), daemon.pipeline(map(get, values))):
        assert answer.get.value == value or (error_code(answer), result.returncode) == (
            Code.DATA_LOSS, 6)


def test_a_failed_salvage_leaves_no_pool(start, pool, new_pool):
    daemon = start(size="128MiB")
    for i in range(80):
        daemon.put(b"%d" % i, b"v" * MIB)
    daemon.stop()
    expect(pool.tool("salvage", new_pool.path, "--size", "64MiB"), 1, "--size")
    assert new_pool.files() == []
    new_pool.path.write_text("precious")
    expect(pool.tool("salvage", new_pool.path), 1, "exists")
    assert new_pool.path.read_text() == "precious"
