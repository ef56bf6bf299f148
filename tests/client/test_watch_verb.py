"""pangolinctl watch, and through it how the client resumes."""

import contextlib
import json
import re
import signal
import subprocess
import threading

import grpc

from harness import TIMEOUT
from protos import kv


@contextlib.contextmanager
def watching(ctl, *words):
    with subprocess.Popen(["pangolinctl", "watch", *words], env=ctl.environment, text=True,
                          stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.kill()


def test_lines_come_at_once_and_a_signal_names_where_to_go_on(ctl, daemon):
    daemon.put(b"w/old", b"two\nlines")
    with watching(ctl, "--prefix", "w/", "--existing") as watch:
        assert watch.stdout.readline() == "put\tw/old\ttwo\\nlines\n"
        daemon.delete(b"w/old")
        assert watch.stdout.readline() == "delete\tw/old\n"
        watch.send_signal(signal.SIGINT)
        (position,) = re.findall(r"--resume (\w+)\n", watch.communicate(timeout=TIMEOUT)[1])
    version = daemon.put(b"w/missed", b"\xff")
    with watching(ctl, "--resume", position, "--json") as watch:
        assert json.loads(watch.stdout.readline()) == {
            "kind": "put", "key": "w/missed", "value_hex": "ff", "version": version,
            "expire_unix_millis": 0}
        assert json.loads(watch.stdout.readline())["caught_up"] is True
        watch.stdout.close()
        assert watch.wait(TIMEOUT) == 0


def test_it_goes_on_across_a_kill_or_says_that_it_cannot(start, pool, ctl, daemon):
    daemon.stop()
    ctl.environment["PANGOLIN_SERVER"] = listen = f"unix:{pool.folder}/socket"
    daemon = start(listen=listen, flags=("--history", "1MiB"))
    daemon.put(b"0", b"v")
    with watching(ctl, "--existing", "--keys-only") as watch:
        for number in range(3):
            assert watch.stdout.readline() == f"put\t{number}\n"
            daemon.stop() if number == 0 else daemon.kill()
            daemon = start(listen=listen, flags=("--history", "1MiB" if number < 2 else "0"))
            daemon.put(b"%d" % (number + 1), b"v")
        output, error = watch.communicate(timeout=TIMEOUT)
        assert (watch.returncode, output) == (1, "") and "--existing" in error


def test_bad_positions_are_usage_errors(ctl):
    for words in (("--resume", ""), ("--resume", "xyz"), ("--resume", "abcd"),
                  ("--resume", "abcd", "--existing")):
        ctl.error(2, "watch", *words)


def scripted(mock, *calls):
    """Each call sends its responses, and then fails with its code."""
    asked = []

    def watch(request, context):
        *responses, code = calls[len(asked)]
        asked.append((request.resume_after, request.with_existing))
        for keys, position in responses:
            yield kv.WatchResponse(position=position, caught_up=bool(position), changes=[
                kv.Change(kind=kv.Change.KIND_DELETE, entry=kv.Entry(key=key.encode()))
                for key in keys])
        context.abort(code, "scripted")
    return mock(Watch=watch), asked


def test_the_parts_of_a_large_txn_are_not_given_twice(mock):
    broken = grpc.StatusCode.UNAVAILABLE
    ctl, asked = scripted(mock, [("a", b"1"), ("bc", b""), broken], [("b", b""), broken],
                          [("bcd", b""), ("e", b"2"), broken], [grpc.StatusCode.PERMISSION_DENIED])
    result = ctl.run("watch", "--existing", "--json", status=1)
    lines = [json.loads(line) for line in result.stdout.splitlines()]
    assert [line.get("key", line.get("caught_up")) for line in lines] == [
        "a", True, "b", "c", "d", "e", False]
    assert asked == [(b"", True), (b"1", False), (b"1", False), (b"2", False)]
    assert b"--resume 32\n" in result.stderr


def test_half_of_the_existing_keys_is_an_error(mock):
    ctl, asked = scripted(mock, [("a", b""), grpc.StatusCode.UNAVAILABLE])
    assert b"begin again" in ctl.run("watch", "--existing", status=4).stderr
    assert len(asked) == 1


def test_it_gives_up_once_the_server_has_been_away_for_the_timeout(ctl, daemon):
    with watching(ctl, "--json", "--timeout", "2s") as watch:
        assert "position" in watch.stdout.readline()
        daemon.kill()
        assert watch.wait(TIMEOUT) == 4


def test_a_signal_amid_the_existing_keys_is_a_failure(mock):
    def watch(request, context):
        ended = threading.Event()
        context.add_callback(ended.set)
        yield kv.WatchResponse(changes=[kv.Change(kind=kv.Change.KIND_PUT)])
        ended.wait(TIMEOUT)

    with watching(mock(Watch=watch), "--existing") as process:
        assert process.stdout.readline().startswith("put")
        process.terminate()
        assert "no position" in process.communicate(timeout=TIMEOUT)[1]
        assert process.returncode == 1
