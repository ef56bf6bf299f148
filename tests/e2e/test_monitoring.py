"""Metrics, the alert rules, and the log."""

import json
import pathlib
import re
import shlex
import subprocess
import time
import urllib.parse

import pytest

from damage import lose_two_values
from harness import KIB, METRICS, MIB, TIMEOUT, Client, Code, fails_with, http_get, wait_until
from protos import REPOSITORY, get, put, remove

ALERTS = REPOSITORY / "deploy/alerts.yml"


@pytest.fixture
def watched(start):
    return start(flags=(*METRICS, "--allow-fault-injection", "--log-format", "json"))


def promtool(*arguments, text=""):
    result = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True,
                            timeout=TIMEOUT, check=False)
    assert result.returncode == 0, result.stdout + result.stderr


def test_requests_are_counted_and_timed(watched):
    # Several connections, so that more than one worker has counts to add up.
    for client in [Client(watched.address) for _ in range(6)]:
        client.put(b"k", b"v")
    with fails_with(Code.ABORTED):
        watched.put(b"k", b"v", expected_version=0)
    watched.pipeline([get(b"k"), get(b""), remove(b"other"), put(b"big", bytes(3 * MIB))])
    watched.scan()
    watched.status()
    metrics = watched.metrics()
    assert metrics.items() >= {
        'requests_total{method="Put",code="OK"}': 6,
        'requests_total{method="Put",code="ABORTED"}': 1,
        'requests_total{method="Get",code="OK"}': 0,
        'requests_total{method="Pipeline",code="OK"}': 1,
        'requests_total{method="Scan",code="OK"}': 1,
        'requests_total{method="GetStatus",code="OK"}': 1,
        'operations_total{kind="put"}': 8,
        'operations_total{kind="get"}': 2,
        'operations_total{kind="delete"}': 1,
        'pipeline_errors_total{code="INVALID_ARGUMENT"}': 1,
        'request_duration_seconds_count{method="Put"}': 7,
        "keys": 2}.items()

    buckets = [(float(match[1]), count) for series, count in metrics.items() if (
        match := re.fullmatch(r'request_duration_seconds_bucket{method="Put",le="(.*)"}', series))]
    assert buckets[0][0] < 10e-6 and buckets[-1] == (float("inf"), 7)
    # The sum must lie between the lower and the upper edges of the buckets that were hit.
    edges = [(low, high, count - below) for (low, below), (high, count)
             in zip([(0, 0), *buckets], buckets) if count > below]
    assert sum(low * count for low, _, count in edges) < (
        metrics['request_duration_seconds_sum{method="Put"}']) <= (
        sum(high * count for _, high, count in edges))
    wait_until(lambda: watched.metrics()["streams"] == watched.metrics()["unsent_bytes"] == 0)


def test_the_pool_s_metrics_follow_it(watched):
    watched.put(b"k", b"v" * MIB)
    watched.inject(key=b"k")
    time.sleep(0.3)
    assert watched.metrics()["scrub_age_seconds"] >= 0.3
    began = time.monotonic()
    assert watched.scrub().repaired == 1
    metrics, status = watched.metrics(), watched.status()
    assert metrics["scrub_age_seconds"] <= time.monotonic() - began + 0.01
    assert metrics.items() >= {
        "health": 0, 'faults_total{kind="checksum"}': 1, 'repairs_total{result="repaired"}': 1,
        "pool_bytes": 64 * MIB, 'space_bytes{use="free"}': status.space.free_bytes,
        'space_bytes{use="used"}': status.space.used_bytes,
        "largest_value_bytes": status.largest_value_bytes}.items()
    assert 50 * MIB < status.largest_value_bytes < status.space.free_bytes


@pytest.mark.parametrize("cache", [0, 64 * KIB, 16 * MIB])
def test_the_cache_keeps_to_its_bound_and_its_hits_are_counted(start, cache):
    def read_all():
        assert [result.get.value for result in daemon.pipeline(map(get, keys))] == keys
        return daemon.metrics()

    daemon = start(flags=(*METRICS, "--cache", str(cache)))
    keys = [b"%05d" % i for i in range(10_000)]
    daemon.load({key: key for key in keys})
    before, after = read_all(), read_all()
    hits, misses = (after[name] - before[name]
                    for name in ("cache_hits_total", "cache_misses_total"))
    assert after["cache_bytes"] <= cache and hits + misses == len(keys)
    if cache == 16 * MIB:
        assert hits > 0.9 * len(keys) and 0 < after["cache_bytes"] < MIB
    else:
        assert hits <= cache / 8


def test_the_rules_and_the_page_pass_promtool_and_the_manual_is_whole(watched):
    watched.pipeline([get(b"")])
    page = watched.metrics_text()
    promtool("check", "rules", ALERTS)
    promtool("test", "rules", pathlib.Path(__file__).with_name("alerts_test.yml"))
    # prometheus-cpp adds metrics of its own, whose names are not ours to mend.
    promtool("check", "metrics", text="".join(re.findall(r"^.*pangolin_.*\n", page, re.M)))

    names = set(re.findall(r"^# TYPE (pangolin_\w+)", page, re.MULTILINE))
    names.add("pangolin_certificate_expiry_timestamp_seconds")  # only with TLS
    manual = (REPOSITORY / "docs/monitoring.md").read_text()
    # Only with --etcd. tests/cluster holds these against a node's page.
    names.update(re.findall(r"^\| `(pangolin_cluster_\w+)", manual, re.MULTILINE))
    assert set(re.findall(r"pangolin_\w+", ALERTS.read_text())) <= names
    alerts = set(re.findall(r"alert: (\w+)", ALERTS.read_text()))
    tested = pathlib.Path(__file__).with_name("alerts_test.yml").read_text()
    assert alerts == set(re.findall(r'alertname="(\w+)"', tested))
    assert names | alerts == set(re.findall(r"^\| `([pP]angolin\w+)", manual, re.MULTILINE))


def test_a_real_prometheus_raises_the_alarm_for_lost_data(start, pool, rng, tmp_path):
    lose_two_values(start(), pool, rng)
    daemon = start(flags=METRICS)
    assert daemon.scrub().unrepairable > 0
    assert daemon.metrics()["health"] == 2 and not daemon.serving("pool")
    target = re.search(r"metrics at http://(\S+)/", daemon.log()).group(1)
    (tmp_path / "prometheus.yml").write_text(json.dumps({
        "global": {"scrape_interval": "1s", "evaluation_interval": "200ms"},
        "rule_files": [str(ALERTS)],
        "scrape_configs": [{"job_name": "pangolin", "static_configs": [{"targets": [target]}]}]}))
    log = tmp_path / "prometheus.log"
    with open(log, "wb") as errors, subprocess.Popen(
            ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data",
             "--web.listen-address=127.0.0.1:0"], cwd=tmp_path, stderr=errors) as prometheus:
        try:
            wait_until(lambda: "ready to receive" in log.read_text())
            address = re.search(r'"Listening on" address=(\S+)', log.read_text()).group(1)
            query = urllib.parse.quote('ALERTS{alertstate="firing"}')

            def firing():
                answer = json.loads(http_get(f"http://{address}/api/v1/query?query={query}"))
                time.sleep(0.1)
                return {sample["metric"]["alertname"] for sample in answer["data"]["result"]}
            wait_until(lambda: firing() == {"PangolinDataLoss", "PangolinDurabilityEmulated"})
        finally:
            prometheus.kill()


def test_every_line_of_a_json_log_is_json(watched):
    key = b'a"\n\xff'
    watched.put(key, b"value")
    site = watched.inject(key=key)
    assert watched.value(key) == b"value"
    # gRPC has a message of its own for this.
    with fails_with(Code.UNIMPLEMENTED):
        watched.channel.unary_unary("/pangolin.v1.Kv/Put")(bytes(1000), TIMEOUT, compression=2)
    watched.stop()
    lines = [json.loads(line) for line in watched.log().splitlines()]
    assert all(re.fullmatch(r"\d{4}-\d\d-\d\dT[\d:]{8}\.\d{3}Z", line["time"]) for line in lines)
    assert {line["level"] for line in lines} == {"info", "warning"}
    assert any(line["message"].startswith("gRPC: ") for line in lines)
    (fault,) = (line for line in lines if line.get("event") == "fault")
    assert fault.items() >= {"kind": "scribble", "region": "value", "repaired": True,
                             "key": r'a\"\n\xff'}.items()
    assert fault["offset"] <= site.offset < fault["offset"] + fault["length_bytes"]


def test_metrics_are_served_on_a_name_that_also_has_an_ipv6_address(start, tmp_path):
    (tmp_path / "hosts").write_text("::1 localhost\n127.0.0.1 localhost\n")
    mount = f'mount --bind {shlex.quote(str(tmp_path / "hosts"))} /etc/hosts && exec "$@"'
    with_hosts = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "sh"]
    if subprocess.run([*with_hosts, "true"], check=False).returncode != 0:
        pytest.skip("this user cannot have a mount namespace")
    daemon = start(wrapper=with_hosts, flags=("--metrics-listen", "localhost:0"))
    assert daemon.metrics()["health"] == 0


def test_expired_keys_are_counted_apart_and_a_step_of_the_clock_is_logged(start, shim):
    def counts():
        status, metrics = daemon.status(), daemon.metrics()
        assert status.live_key_count + status.expired_key_count == status.key_count
        assert metrics["live_keys"] + metrics["expired_keys"] == metrics["keys"]
        return status.live_key_count, metrics["live_keys"]

    daemon = start(flags=(*METRICS, "--log-format", "json"))
    daemon.put(b"lasting", b"v")
    daemon.put(b"hour", b"v", ttl_millis=3_600_000)
    assert counts() == (2, 2)
    daemon.put(b"brief", b"v", ttl_millis=1)
    wait_until(lambda: counts() == (2, 2))
    for shift, words in ((-600, "back"), (0, "forward")):
        shim.shift_clock(shift)
        daemon.put(b"lasting", b"v")
        line = json.loads(daemon.wait_for_log(rf"(.*clock has stepped {words}.*)\n")[1])
        assert line["event"] == "clock_step"
        assert round(line["step_millis"] / 10_000) == (-60 if shift else 60)


def test_a_metrics_port_in_use_is_refused_before_the_pool_is_made(daemon, pool, tmp_path):
    result = pool.run("pangolind", "--pool", tmp_path / "new", "--create", "64MiB",
                      "--listen", "127.0.0.1:0", "--metrics-listen", daemon.address)
    assert result.returncode == 1 and "in use" in result.stderr
    assert not (tmp_path / "new").exists()
    assert "metrics at" not in daemon.log()
