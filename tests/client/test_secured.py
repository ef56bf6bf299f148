"""pangolinctl against a real daemon that demands TLS, a client certificate and a token."""

import json

import pytest

from ctl import Ctl

TOKENS = {role: role + "-0123456789abcdef" for role in ("read", "write", "admin")}


@pytest.fixture
def ctl(start, pki, tmp_path):
    (tmp_path / "tokens").write_text("".join(f"{role} {token}\n" for role, token in TOKENS.items()))
    daemon = start(flags=["--allow-fault-injection", "--token-file", tmp_path / "tokens",
                          "--tls-cert", pki / "server.pem", "--tls-key", pki / "server.key",
                          "--tls-client-ca", pki / "ca.pem"])
    ctl = Ctl(daemon.address)
    ctl.environment.update(PANGOLIN_TOKEN=TOKENS["admin"],
                           PANGOLIN_CLIENT_TLS_CA=str(pki / "ca.pem"),
                           PANGOLIN_CLIENT_TLS_CERT=str(pki / "client.pem"),
                           PANGOLIN_CLIENT_TLS_KEY=str(pki / "client.key"))
    return ctl


def test_every_kind_of_call_gets_through(ctl, tmp_path):
    # Between them these make pipelines, unary gets and puts, scans and injections.
    for shape in (["--repair-rate", "100"], ["--workload", "e"], ["--unary"]):
        ctl("bench", "--keys", "100", "--duration", "50ms", "--clean", *shape)
    ctl("put", "k", "v")
    assert ctl.json("grow", "128MiB")["space"]["pool_bytes"] == 128 << 20
    assert ctl.json("status")["largest_value_bytes"] == 64 << 20
    result = ctl.run("backup", "-", "--json")
    assert json.loads(result.stderr)["keys_copied"] == 1
    (tmp_path / "backup").write_bytes(result.stdout)
    restored = ctl.shell("pangolin-pool restore backup pool --size 64MiB", cwd=tmp_path)
    assert restored.returncode == 0, restored.stderr


def test_each_refusal_says_what_is_missing(ctl):
    ctl("put", "k", "v")
    ctl.environment["PANGOLIN_TOKEN"] = TOKENS["read"]
    assert ctl("get", "k") == b"v"
    for role, call in (("write", ["put", "k", "w"]), ("admin", ["backup", "-"])):
        message = ctl.error(1, *call)
        assert role in message and "another token" in message and TOKENS["read"] not in message
    del ctl.environment["PANGOLIN_TOKEN"]
    message = ctl.error(1, "put", "k", "w")
    assert "give a token" in message and "may or may not" not in message
    del ctl.environment["PANGOLIN_CLIENT_TLS_CERT"], ctl.environment["PANGOLIN_CLIENT_TLS_KEY"]
    assert "needs a client certificate" in ctl.error(4, "put", "k", "w")
    del ctl.environment["PANGOLIN_CLIENT_TLS_CA"]
    assert "connect with TLS" in ctl.error(4, "put", "k", "w")
