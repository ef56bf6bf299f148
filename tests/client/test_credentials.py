"""pangolinctl's TLS and token, against servers that record or refuse what they get."""

import grpc
import pytest

from ctl import CALLS, NOWHERE, VERBS, Ctl
from protos import admin

TOKEN = "s3cret-Token_0123456789"


@pytest.fixture
def seen():
    """The authorization header of each call."""
    return []


@pytest.fixture
def serve(mock, pki, seen):
    """A server that knows only `status`, with the named certificate or without TLS."""
    def status(request, context):
        seen.append(dict(context.invocation_metadata()).get("authorization"))
        return admin.GetStatusResponse(health=admin.HEALTH_OK)

    def start(name=None, clients=False, **options):
        tls = name and grpc.ssl_server_credentials(
            [[(pki / f"{name}.{end}").read_bytes() for end in ("key", "pem")]],
            (pki / "ca.pem").read_bytes() if clients else None, clients)
        return mock(tls=tls, GetStatus=status, **options)

    return start


def identity(pki, name):
    return "--tls-cert", pki / f"{name}.pem", "--tls-key", pki / f"{name}.key"


@pytest.mark.parametrize("call", CALLS, ids=VERBS)
def test_every_verb_sends_the_token_and_a_refusal_says_what_to_do(mock, seen, call):
    def refuse(request, context):
        seen.append(dict(context.invocation_metadata()).get("authorization"))
        context.abort(grpc.StatusCode.UNAUTHENTICATED, "refused")

    ctl = mock(**dict.fromkeys(["Pipeline", "Get", "Scan", "Count", "Watch", "GetClusterStatus", *(
        method.name for method in admin.DESCRIPTOR.services_by_name["Admin"].methods)], refuse))
    assert "refused; give a token with --token-file or PANGOLIN_TOKEN" in ctl.error(1, *call)
    ctl.environment["PANGOLIN_TOKEN"] = TOKEN
    place = f"{call[1]}, line 1 (0 keys stored before it): " if call[0] == "import" else ""
    assert ctl.error(1, *call) == (
        f"pangolinctl: {place}refused; check that the token is in the server's token file\n")
    assert seen == [None, "Bearer " + TOKEN]


@pytest.mark.parametrize("saved", [
    TOKEN.encode(),
    f" {TOKEN}\t\r\n\r\n".encode("utf-8-sig"),
    f"# caf\xe9\r{TOKEN}\r".encode("cp1252"),
    f"# \u2603\r\n{TOKEN}\r\n".encode("utf-16"),
    f"\ufeff{TOKEN}\n".encode("utf-16-be"),
    TOKEN.encode("utf-16-le"),
    TOKEN.encode("utf-32"),
    f"admin  {TOKEN}  # for backups\n".encode(),
], ids=range(8))
def test_a_token_file_works_however_it_was_saved(serve, seen, tmp_path, saved):
    (tmp_path / "token").write_bytes(saved)
    serve()("status", "--token-file", tmp_path / "token")
    assert seen == ["Bearer " + TOKEN]


@pytest.mark.parametrize("saved, cause", [
    (b" \n# nothing\n", "no token"),
    (f"read {TOKEN}\nadmin {TOKEN}2\n".encode(), "one token alone"),
    (f"Bearer {TOKEN}".encode(), "no spaces"),
    (f"{TOKEN}\u00a0".encode(), "ASCII"),
    (TOKEN.encode("utf-16")[:-1], "UTF-16"),
    (TOKEN.encode() * 200, "too long"),
], ids=range(6))
def test_a_bad_token_file_is_named_and_not_quoted(tmp_path, saved, cause):
    (tmp_path / "token").write_bytes(saved)
    message = Ctl(NOWHERE).error(2, "status", "--token-file", tmp_path / "token")
    assert cause in message and str(tmp_path / "token") in message and TOKEN not in message


def test_a_token_in_the_wrong_place_is_not_quoted():
    ctl = Ctl(NOWHERE)
    for words in (("--token", TOKEN, "status"), ("status", "--token=" + TOKEN)):
        message = ctl.error(2, *words)
        assert "--token-file" in message and TOKEN not in message
    ctl.environment["PANGOLIN_TOKEN"] = TOKEN + "\nx"
    assert TOKEN not in ctl.error(2, "status") + ctl.text("--help")


def test_the_flag_beats_the_variables_and_the_daemon_s_are_ignored(serve, seen, tmp_path):
    for name in ("flag", "file"):
        (tmp_path / name).write_text(name)
    ctl = serve()
    for variables in ({"PANGOLIN_TOKEN_FILE": "missing", "PANGOLIN_TLS_CERT": "missing"},
                      {"PANGOLIN_CLIENT_TOKEN_FILE": str(tmp_path / "file")},
                      {"PANGOLIN_TOKEN": "variable\r"}):
        ctl.environment.update(variables)
        ctl("status")
    ctl("--token-file", tmp_path / "flag", "status")
    assert seen == [None, "Bearer file", "Bearer variable", "Bearer flag"]


def test_a_token_leaves_loopback_in_the_clear_only_if_asked(serve, seen):
    # This is no loopback address, yet Linux takes it to the mock on 127.0.0.1.
    ctl = Ctl(serve().address.replace("127.0.0.1", "0.0.0.0"))
    ctl.environment["PANGOLIN_TOKEN"] = TOKEN
    for verb in ("status", "bench"):
        assert "--insecure" in ctl.error(2, verb)
    assert not seen
    ctl("status", "--insecure")
    assert seen == ["Bearer " + TOKEN]


def test_the_server_s_certificate_is_verified(serve, seen, pki):
    ctl = serve("elsewhere")
    ctl.environment["PANGOLIN_TOKEN"] = TOKEN
    name = ("--tls-server-name", "db.example")
    assert "server name" in ctl.error(4, "status", "--tls-ca", pki / "ca.pem")
    assert "CA" in ctl.error(4, "status", *name)
    assert "CA" in ctl.error(4, "status", *name, "--tls-ca", pki / "stranger.pem", "--insecure")
    assert not seen
    ctl("--tls-ca", pki / "ca.pem", "status", *name)
    assert seen == ["Bearer " + TOKEN]


@pytest.mark.parametrize("unix", [False, True])
def test_client_certificates(serve, seen, pki, tmp_path, unix):
    ctl = serve("server", clients=True, **({"listen": f"unix:{tmp_path}/s"} if unix else {}))
    assert "connect with TLS" in ctl.error(4, "status")
    # As PowerShell would save it.
    (tmp_path / "ca").write_text((pki / "ca.pem").read_text(), "utf-16", newline="\r\n")
    ctl.environment["PANGOLIN_CLIENT_TLS_CA"] = str(tmp_path / "ca")
    assert "needs a client certificate" in ctl.error(4, "status")
    ctl.environment["PANGOLIN_CLIENT_TLS_CERT"] = str(pki / "stranger.pem")
    ctl.environment["PANGOLIN_CLIENT_TLS_KEY"] = str(pki / "stranger.key")
    assert "client certificate's CA" in ctl.error(4, "status")
    assert not seen
    ctl(*identity(pki, "client"), "status")
    assert seen == [None]


def test_tls_never_falls_back_to_a_plain_port(serve, seen):
    ctl = serve()
    assert "serve TLS" in ctl.error(4, "status", "--tls")
    ctl.environment["PANGOLIN_CLIENT_TLS"] = "1"
    assert "serve TLS" in ctl.error(4, "status")
    assert not seen


@pytest.mark.parametrize("words, status, cause", [
    ("--token-file missing", 1, "missing: No such file"),
    ("--token-file /dev/zero", 2, "too large"),
    ("--tls-ca .", 1, "Is a directory"),
    ("--tls-ca /dev/null", 2, "holds no certificate"),
    ("--tls-ca ca.key", 2, "ca.key holds no certificate"),
    ("--tls-cert client.pem --tls-key missing", 1, "cannot read --tls-key missing"),
    ("--tls-cert client.pem --tls-key client.pem", 2, "holds no private key"),
    ("--tls-cert client.pem --tls-key server.key", 2, "not the key of --tls-cert client.pem"),
    ("--tls-cert client.pem --tls-key locked.key", 2, "passphrase"),
    ("--tls-cert expired.pem --tls-key client.key", 2, "expired.pem has expired"),
])
def test_a_bad_file_is_named(pki, monkeypatch, words, status, cause):
    monkeypatch.chdir(pki)
    assert cause in Ctl(NOWHERE).error(status, "status", *words.split())
