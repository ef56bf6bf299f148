"""What pangolinctl makes of answers that a real server cannot be made to give on demand."""

import os
import re

import grpc
import pytest

from protos import admin, kv

GIB = 1 << 30


def answer(response):
    return lambda request, context: response


@pytest.mark.parametrize("health, lost_objects, status, advice", [
    ("OK", 0, 0, "None needed"),
    ("DEGRADED", 0, 5, "scrub'"),
    ("DATA_LOSS", 2, 6, "lost'"),
    ("READ_ONLY", 0, 5, "restart pangolind"),
    ("READ_ONLY", 1, 6, "restart pangolind"),
    ("UNSPECIFIED", 0, 1, "came with the server"),
])
def test_each_state_has_advice_and_an_exit_status(mock, health, lost_objects, status, advice):
    ctl = mock(
        GetStatus=answer(admin.GetStatusResponse(
            health="HEALTH_" + health, health_detail="the cause\x1b", lost_objects=lost_objects,
            bad_block_list={"reason": "no privilege"}, space={"pool_bytes": 2**63 + 1})),
        Scrub=answer(iter([admin.ScrubProgress(done=True)])))
    report = ctl.text("status", status=status)
    assert f"state: {health}\n" in report and r"cause: the cause\x1b" in report
    assert advice in report.partition("action:")[2]
    assert "bad-block list unavailable (no privilege)" in report
    as_json = ctl.json("status", status=status)
    assert (as_json["health"], as_json["space"]["pool_bytes"]) == (health.lower(), 2**63 + 1)
    assert (advice in ctl.text("scrub", status=status)) == (health != "OK")

    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as abandoned:
        assert ctl.run("status", stdout=abandoned, status=status).stderr == b""


@pytest.mark.parametrize("health, status, advice", [
    ("DEGRADED", 5, "Check the disk"), ("DATA_LOSS", 6, "Check the disk"),
    ("READ_ONLY", 6, "restart pangolind")])
def test_unreadable_pages_are_not_called_beyond_repair(mock, health, status, advice):
    ctl = mock(GetStatus=answer(admin.GetStatusResponse(
        health="HEALTH_" + health, unreadable_pages=3, file_system_warning="tmpfs\x1b")))
    report = ctl.text("status", status=status)
    diagnosis = report.partition("\n\n")[0]
    assert "3 unreadable pages" in diagnosis and advice in diagnosis.partition("action:")[2]
    assert "beyond repair" not in diagnosis and "salvage" not in diagnosis
    assert r"warning: tmpfs\x1b" in report
    assert ctl.json("status", status=status)["unreadable_pages"] == 3


def test_live_and_expired_keys_are_counted_apart(mock):
    ctl = mock(GetStatus=answer(admin.GetStatusResponse(
        health=admin.HEALTH_OK, key_count=7, live_key_count=4, expired_key_count=3)))
    assert "keys: 4 live, and 3 expired" in ctl.text("status")


def test_accept_loss_reports_what_is_left(mock):
    states = ["HEALTH_DATA_LOSS", "HEALTH_DATA_LOSS", "HEALTH_OK"]

    def accept(request, context):
        del states[0]
        return admin.AcceptLossResponse()

    ctl = mock(AcceptLoss=accept,
               GetStatus=lambda request, context: admin.GetStatusResponse(health=states[0]))
    assert "accept-loss'" in ctl.text("status", status=6)
    assert "state: DATA_LOSS" in ctl.text("accept-loss", status=6)
    assert ctl.json("accept-loss")["health"] == "ok"


def test_json_has_every_field_of_the_status(mock):
    def check(fields, descriptor):
        assert list(fields) == [field.name for field in descriptor.fields]
        for field in descriptor.fields:
            assert fields[field.name] is not None
            if field.message_type:
                check(fields[field.name], field.message_type)

    ctl = mock(GetStatus=answer(admin.GetStatusResponse(health=admin.HEALTH_OK)))
    check(ctl.json("status"), admin.GetStatusResponse.DESCRIPTOR)


def test_the_bar_is_for_terminals_fits_them_and_goes_away(mock):
    def scrub(request, context):
        for done in range(5):
            yield admin.ScrubProgress(scanned_bytes=done * GIB, total_bytes=4 * GIB, done=done == 4)

    ctl = mock(Scrub=scrub, GetStatus=answer(admin.GetStatusResponse(health=admin.HEALTH_OK)))
    summary = "Scrub finished: 4 GiB of 4 GiB checked, 0 repaired, 0 beyond repair.\n"
    assert ctl.text("scrub") == summary
    _, *bars, last = ctl.on_terminal("scrub", columns=40).split("\r\x1b[K")
    assert [int(re.search(r"(\d+)%", bar)[1]) for bar in bars] == [0, 25, 50, 75, 100]
    assert max(map(len, bars)) < 40
    assert last == summary


def test_a_scrub_that_is_cut_short_is_no_success(mock):
    ctl = mock(Scrub=answer(iter([admin.ScrubProgress(scanned_bytes=1, total_bytes=2)])))
    assert "before it was done" in ctl.error(1, "scrub")


def test_events_are_a_table_with_escaped_keys(mock):
    ctl = mock(ListEvents=answer(admin.ListEventsResponse(events=[
        {"unix_millis": 86_400_001, "kind": "FAULT_KIND_MEDIA_ERROR", "region": "REGION_FREE_SPACE",
         "offset": 8192, "length_bytes": 4096, "repaired": True, "repair_micros": 85},
        {"kind": "FAULT_KIND_SCRIBBLE", "region": "REGION_VALUE", "key": b"\x1b\xff"}])))
    _, repaired, lost = (" ".join(line.split()) for line in ctl.text("events").splitlines())
    assert repaired == (
        "1970-01-02T00:00:00.001Z media-error free-space 8192 4096 repaired in 85us -")
    assert lost.endswith(r"scribble value 0 0 BEYOND REPAIR \x1b\xff")
    assert ctl.json("events")["events"][1]["key_hex"] == "1bff"


def test_lost_says_what_it_cannot_list(mock):
    ctl = mock(ListLostKeys=lambda request, context: admin.ListLostKeysResponse(
        keys=[b"a", b"\xff\n", b"c"][:request.limit], truncated=True, lost_index_nodes=2,
        ranges=[{"end_key": b"m\xff"}]))
    result = ctl.run("lost", "--limit", "2", status=6)
    assert result.stdout == b"a\n\\xff\\n\n"
    assert b"--limit" in result.stderr and b"scrub" in result.stderr
    assert b"from the first up to 'm\\xff'" in result.stderr and b"accept-loss" in result.stderr
    assert ctl.json("lost", "--limit", "1", status=6)["keys"] == ["a"]
    assert ctl.json("lost", "--limit", "2", status=6)["keys_hex"] == ["61", "ff0a"]


def test_a_read_only_pool_is_not_an_unreachable_server(mock):
    def pipeline(requests, context):
        for _ in requests:
            error = kv.Error(code=grpc.StatusCode.UNAVAILABLE.value[0], message="read-only")
            yield kv.PipelineResponse(results=[kv.Result(error=error)])

    assert "read-only" in mock(Pipeline=pipeline).error(1, "put", "k", "v")


def test_a_call_that_overload_resets_has_an_unknown_outcome(mock):
    def reset(request, context):
        context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, "Received RST_STREAM with error code 11")

    assert "overloaded" in mock(Grow=reset).error(4, "grow", "1GiB")


@pytest.mark.parametrize("pool_bytes, free_bytes, largest, hint", [
    (GIB, GIB // 2, 64 << 20, None),
    (GIB, GIB // 2, 0, None),  # from a server that does not know the field
    (GIB, GIB // 2, 100, "grow 1536MiB'"),
    (64 << 20, 0, 0, "grow 128MiB'"),
    (65 << 20, 1 << 20, 1 << 19, "grow 192MiB'"),
])
def test_a_full_pool_gets_a_size_to_grow_to(mock, pool_bytes, free_bytes, largest, hint):
    report = mock(GetStatus=answer(admin.GetStatusResponse(
        health=admin.HEALTH_OK, largest_value_bytes=largest,
        space={"pool_bytes": pool_bytes, "free_bytes": free_bytes,
               "used_bytes": pool_bytes - free_bytes}))).text("status")
    assert (hint or "None needed") in report
    assert ("the largest value that fits is 64 MiB" in report) == (largest == 64 << 20)


def test_grow_takes_sizes_as_the_daemon_does(mock):
    ctl = mock(Grow=lambda request, context: admin.GrowResponse(
        previous_pool_bytes=GIB, space={"pool_bytes": request.pool_bytes, "free_bytes": 512}))
    for text, size in {"1.5GiB": 1536 << 20, "2 gb": 2 * 10**9, "010gib": 10 * GIB,
                       "77": 77}.items():
        assert ctl.json("grow", text)["space"]["pool_bytes"] == size
    assert ctl.text("grow", "2GiB") == "The pool grew from 1 GiB to 2 GiB, with 512 B free.\n"
    assert ctl.text("grow", "1GiB") == "The pool is already 1 GiB, with 512 B free.\n"
