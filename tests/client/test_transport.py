"""The transport against small servers on loopback that fail in the ways real ones do."""

import datetime
import json
import ssl
import threading
from contextlib import ExitStack, closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from haulplan.client import ApiError, BadRequest, ServerUnreachable
from haulplan.client.transport import Transport
from haulplan.client.trust import server_url
from haulplan.demo.cluster import free_port
from haulplan.model.errors import InputError
from haulplan.protocol.tokens import SERVER_CERTIFICATE_NAME, Token, fingerprint_of

HANG_UP = None
SILENCE = "silence"
OK = (200, {"answer": 42})


class Scripted(BaseHTTPRequestHandler):
    """Gives its server's answers in turn, and repeats the last."""

    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.path == "/healthz":
            return self.answer(200, {"authority": self.server.authority_pem})
        self.server.calls.append(self.headers)
        answer = self.server.answers[min(len(self.server.calls), len(self.server.answers)) - 1]
        if answer is SILENCE:
            return self.rfile.read()  # until the caller hangs up
        return None if answer is HANG_UP else self.answer(*answer)

    do_POST = do_GET

    def answer(self, status, document):
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(document).encode())

    def log_message(self, *_):
        pass


def self_signed(file, name=SERVER_CERTIFICATE_NAME):
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - day, now + day)
    names = x509.SubjectAlternativeName([x509.DNSName(name)])
    pem = (
        builder.add_extension(names, False)
        .sign(key, hashes.SHA256())
        .public_bytes(serialization.Encoding.PEM)
    )
    key_pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    file.write_bytes(pem + key_pem)
    return pem.decode()


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def serve(cleanup):
    def serve(*answers, certificate_file=None, authority_pem=None):
        server = cleanup.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Scripted))
        server.answers, server.calls, server.authority_pem = answers, [], authority_pem
        server.url = f"{'https' if certificate_file else 'http'}://127.0.0.1:{server.server_port}"
        if certificate_file:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate_file)
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        cleanup.callback(server.shutdown)
        return server

    return serve


@pytest.fixture
def connect(cleanup):
    def connect(*urls, fingerprint="f" * 43):
        return cleanup.enter_context(closing(Transport(",".join(urls), Token(fingerprint, "s" * 30).text)))

    return connect


def test_it_moves_on_from_a_dead_or_busy_server_and_stays_with_the_one_that_answered(serve, connect):
    busy, good = serve((503, {"detail": "no leader"})), serve(OK)
    transport = connect(f"127.0.0.1:{free_port()}", busy.url, good.url)
    assert [transport.request("GET", "/v1/x") for _ in range(3)] == [{"answer": 42}] * 3
    assert (len(busy.calls), len(good.calls)) == (1, 3)


def test_it_leaves_a_paused_server_and_does_not_go_back_while_the_other_takes_over(serve, connect):
    paused, successor = serve(SILENCE), serve((503, {}), (503, {}), OK)
    transport = connect(paused.url, successor.url)
    assert transport.request("POST", "/v1/x", json={}, idempotency_key="k", timeout_s=900) == {"answer": 42}
    assert (len(paused.calls), len(successor.calls)) == (1, 3)


def test_a_lost_reply_is_asked_for_again_under_the_same_key(serve, connect):
    server = serve(HANG_UP, OK)
    assert connect(server.url).request("POST", "/v1/x", json={}, idempotency_key="k") == {"answer": 42}
    assert [call["Idempotency-Key"] for call in server.calls] == ["k", "k"]


def test_a_post_without_a_key_is_never_sent_twice(serve, connect):
    server = serve(HANG_UP, OK)
    with pytest.raises(ServerUnreachable, match=str(server.server_port)):
        connect(server.url).request("POST", "/v1/x", json={})
    assert len(server.calls) == 1


@pytest.mark.parametrize(("status", "kind"), [(422, BadRequest), (403, ApiError), (429, ApiError)])
def test_an_error_carries_the_servers_words(serve, connect, status, kind):
    with pytest.raises(kind, match="not like that") as caught:
        connect(serve((status, {"detail": "not like that"})).url).request("GET", "/v1/x", patience_s=0)
    assert caught.value.status == status


def test_the_tokens_fingerprint_is_all_that_tls_needs(serve, connect, tmp_path):
    pem = self_signed(tmp_path / "own.pem")
    server = serve(OK, certificate_file=tmp_path / "own.pem", authority_pem=pem)
    assert connect(server.url, fingerprint=fingerprint_of(pem)).request("GET", "/v1/x") == {"answer": 42}


@pytest.mark.parametrize("shows", ["its own authority", "ours, without its key"])
def test_another_server_never_sees_the_token(serve, connect, tmp_path, shows):
    ours, theirs = self_signed(tmp_path / "ours.pem"), self_signed(tmp_path / "theirs.pem")
    shown = theirs if shows == "its own authority" else ours
    server = serve(OK, certificate_file=tmp_path / "theirs.pem", authority_pem=shown)
    with pytest.raises(ServerUnreachable):
        connect(server.url, fingerprint=fingerprint_of(ours)).request("GET", "/v1/x", patience_s=0)
    assert server.calls == []


@pytest.mark.parametrize(
    ("address", "url"),
    [
        ("localhost", "http://localhost:8470"),
        ("[::1]:9000", "http://[::1]:9000"),
        ("plan.example", "https://plan.example:8470"),
        ("https://plan.example:9000", "https://plan.example:9000"),
    ],
)
def test_addresses_are_completed(address, url):
    assert str(server_url(address)) == url


@pytest.mark.parametrize("address", ["http://plan.example", "ftp://plan.example", "plan.example:port", "://"])
def test_unusable_addresses_are_named(address):
    with pytest.raises(InputError, match=address):
        server_url(address)


def test_the_wrong_scheme_is_named(serve, connect, tmp_path):
    self_signed(tmp_path / "own.pem")
    plain, secure = serve(OK), serve(OK, certificate_file=tmp_path / "own.pem")
    with pytest.raises(ServerUnreachable, match="does not speak TLS"):
        connect(plain.url.replace("http", "https")).request("GET", "/v1/x", patience_s=0)
    with pytest.raises(ServerUnreachable, match="write https://"):
        connect(secure.url.replace("https", "http")).request("GET", "/v1/x", patience_s=0)


def test_a_parameter_that_is_not_text_is_bad_input(serve, connect):
    with pytest.raises(InputError, match="tenant"):
        connect(serve(OK).url).request("GET", "/v1/x", params={"tenant": "\udcff"})
