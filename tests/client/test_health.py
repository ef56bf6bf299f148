"""status, scrub, inject, events and lost against the real daemon."""

import pytest

import damage
from ctl import Ctl


@pytest.mark.parametrize("kind", ["scribble", "media-error"])
def test_a_drill_is_repaired_and_reported(ctl, kind):
    assert "No damage" in ctl.text("status")
    assert "No faults" in ctl.text("events")
    ctl("put", "greeting\x1b", "hello, world")
    assert "offset" in ctl.text("inject", "--key", "greeting\x1b", "--kind", kind)
    assert ctl("get", "greeting\x1b") == b"hello, world"

    report = ctl.text("status")
    assert "state: OK" in report and "repaired" in report and "No data is affected" in report
    assert "NOT a power cut" in report
    status = ctl.json("status")
    assert (status["health"], status["key_count"]) == ("ok", 1)
    assert status["faults"]["repaired"] >= 1 and status["faults"]["unrepairable"] == 0
    newest = ctl.text("events", "--limit", "1").splitlines()[1:]
    assert len(newest) == 1 and kind in newest[0] and "repaired in" in newest[0]
    assert ctl.json("events")["events"][0]["kind"] == kind.replace("-", "_")
    assert "no keys" in ctl.error(0, "lost")


def test_scrub_repairs_every_region(ctl, daemon, rng):
    values = damage.fill(daemon, rng)
    for region in ("superblock", "log", "allocator", "index", "value", "parity", "free-space"):
        ctl("inject", "--region", region, "--kind", "media-error",
            "--seed", str(rng.getrandbits(63) + 1))
        scrub = ctl.json("scrub")
        assert scrub["done"] and scrub["unrepairable"] == 0
    assert ctl.json("status")["faults"]["repaired"] >= 7
    assert daemon.contents() == values
    assert "0 repaired, 0 beyond repair" in ctl.text("scrub")
    assert "100%" in ctl.on_terminal("scrub")


def test_accept_loss_leaves_a_healthy_pool_alone_and_is_logged(ctl, daemon, rng):
    values = damage.fill(daemon, rng)
    assert "state: OK" in ctl.text("accept-loss")
    daemon.wait_for_log(r"127\.0\.0\.1\S* accepted any loss")
    damage.assert_whole(daemon, values)


def test_inject_by_offset(ctl):
    site = ctl.json("inject", "--offset", "0x2000000", "--length", "1KiB")
    assert site == {"offset": 32 << 20, "length_bytes": 1024}
    assert "key" in ctl.error(3, "inject", "--key", "missing")
    ctl.error(2, "inject", "--offset", "1TiB")


def test_inject_needs_the_server_s_consent(start):
    ctl = Ctl(start(flags=()).address)
    assert "--allow-fault-injection" in ctl.error(1, "inject", "--offset", "0")


def test_following_the_advice_after_data_loss_ends_in_health(start, pool, rng):
    values, pages = damage.lose_two_values(start(), pool, rng)
    lost = sorted(pages.values())
    ctl = Ctl(start().address)
    assert "DATA_LOSS" in ctl.text("scrub", status=6)
    assert f"'pangolinctl --server {ctl.address} lost'" in ctl.text("status", status=6)
    assert ctl("lost", status=6).splitlines() == lost
    assert "BEYOND REPAIR" in ctl.text("events")
    ctl.error(6, "get", lost[0])
    listed = ctl.run("scan", "--keys-only", "--end", lost[0]).stdout.splitlines()
    assert listed == [key for key in values if key < lost[0]]
    assert len(ctl.run("scan", status=6).stdout.splitlines()) == len(listed)

    # A key that is known to be lost never passes for missing.
    assert "DATA_LOSS" in ctl.text("accept-loss", status=6)
    ctl.error(6, "get", lost[0])

    ctl("put", lost[0], stdin=values[lost[0]])
    assert ctl.shell("pangolinctl lost --hex | xargs -rn1 pangolinctl del --hex").stderr == ""
    ctl("scrub")
    assert "state: OK" in ctl.text("status")
