"""Server addresses, and how a token's fingerprint decides whether to trust the server behind one."""

import ipaddress
import ssl

import httpx

from haulplan.client.errors import ServerUnreachable
from haulplan.model.errors import InputError
from haulplan.protocol.tokens import fingerprint_of

DEFAULT_PORT = 8470


def server_url(address: str) -> httpx.URL:
    """Completes `host` or `host:port` to a URL: HTTP on loopback, HTTPS elsewhere."""
    bare = "://" not in address
    try:
        url = httpx.URL(f"http://{address}" if bare else address)
    except httpx.InvalidURL as error:
        raise InputError(f"server {address!r}: {error}") from None
    if url.scheme not in ("http", "https") or not url.host or not 0 < (url.port or 1) < 2**16:
        raise InputError(f"server {address!r}: write it as https://HOST:PORT")
    local = _is_loopback(url.host)
    if bare:
        return url.copy_with(scheme="http" if local else "https", port=url.port or DEFAULT_PORT)
    if url.scheme == "http" and not local:
        raise InputError(f"server {address!r}: plain HTTP would expose the token, so use https://")
    return url


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def pinned_context(url: httpx.URL, fingerprint: str, timeout_s: float) -> ssl.SSLContext:
    """A context that trusts only the authority that the token names.

    The authority's certificate is fetched unverified, with no token, and believed only if it has
    the fingerprint. A server must then prove in every handshake that this authority signed it.
    """
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if url.scheme == "http":
        return context
    answer = httpx.get(url.join("/healthz"), verify=False, timeout=timeout_s, trust_env=False)
    try:
        authority_pem = answer.json()["authority"]
        # Only these bytes were fingerprinted; text around them could hold a second certificate.
        authority_der = ssl.PEM_cert_to_DER_cert(authority_pem)
    except (ValueError, LookupError, TypeError, AttributeError):
        raise ServerUnreachable("it is not ready, or is no haulplan server") from None
    if fingerprint_of(authority_pem) != fingerprint:
        raise ServerUnreachable("it is not the server that issued this token")
    context.load_verify_locations(cadata=authority_der)
    return context
