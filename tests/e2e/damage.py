"""Fills pools and damages them, knowing only what the wire tells any operator."""

import re

from harness import KIB, PAGE
from protos import admin

KINDS = (admin.FAULT_KIND_MEDIA_ERROR, admin.FAULT_KIND_SCRIBBLE)
REGIONS = tuple(region for region in admin.Region.values() if region != admin.REGION_UNSPECIFIED)


def fill(client, rng, count=600):
    """Stores values of mixed sizes, which take a few parity rows, and returns them."""
    sizes = (0, 10, 100, 100, 1000, 4 * KIB, 20 * KIB)
    values = {b"key-%05d" % i: rng.randbytes(rng.choice(sizes)) for i in range(count)}
    client.load(values)
    return values


def inject_anywhere(client, rng):
    return client.inject(rng.choice(KINDS), region=rng.choice(REGIONS),
                         seed=rng.getrandbits(63) + 1)


def scrub_without_loss(client):
    result = client.scrub()
    assert result.done and result.unrepairable == 0, client.events(5)
    return result


def assert_whole(client, values):
    """Everything reads back, and after one scrub a second finds nothing."""
    assert client.contents() == values
    scrub_without_loss(client)
    assert scrub_without_loss(client).repaired == 0
    status = client.status()
    assert (status.health, status.key_count) == (admin.HEALTH_OK, len(values))


def fill_with_stamps(client):
    """Stores values that repeat their own key, so that a page in the file shows whose it is."""
    keys = [b"<stamp-%08d>" % i for i in range(24)]
    values = {key: key * (256 * KIB // len(key)) for key in keys}
    client.load(values)
    return values


def pages_in_one_column(daemon, pool, values):
    """Finds two pages a row apart that are full of stamps. Returns {offset: key}."""
    def owner(offset):
        stamps = re.findall(rb"<stamp-\d{8}>", pool.read(offset, PAGE))
        return stamps[0] if len(stamps) > 250 and len(set(stamps)) == 1 else None

    row = daemon.status().space.row_bytes
    for key in values:
        # A search of the file could find a copy in the log. Injection names the value's home.
        page = (daemon.inject(key=key, seed=1).offset // PAGE + 1) * PAGE
        assert daemon.value(key) == values[key]
        if owner(page) and owner(page + row):
            return {offset: owner(offset) for offset in (page, page + row)}
    raise AssertionError("no column holds two values")


def lose_two_values(daemon, pool, rng):
    """Damages one column twice, which parity cannot repair. Returns values and {offset: key}."""
    values = fill_with_stamps(daemon)
    pages = pages_in_one_column(daemon, pool, values)
    # Until a checkpoint the log could restore the bytes, so they are damaged with the pool closed.
    daemon.stop()
    for offset in pages:
        pool.overwrite(offset, rng.randbytes(PAGE))
    return values, pages
