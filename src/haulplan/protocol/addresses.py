"""HOST:PORT, with an IPv6 host in brackets."""

import socket

from haulplan.model.errors import HaulplanError, InputError


def split_address(address: str) -> tuple[str, int]:
    """
    >>> split_address("[::1]:8471")
    ('::1', 8471)
    """
    host, _, port = address.rpartition(":")
    host = host.removeprefix("[").removesuffix("]")
    if not (host and port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 2**16):
        raise InputError(f"{address!r}: write it as HOST:PORT")
    try:
        host.encode("idna")
    except UnicodeError:
        raise InputError(f"{address!r}: that is not a host's name") from None
    return host, int(port)


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def own_host(server_host: str) -> str:
    """This machine's address on the way to the server. Asking the kernel for it sends nothing."""
    try:
        found = socket.getaddrinfo(server_host, 1, type=socket.SOCK_DGRAM)
        family, kind, _, _, address = min(found, key=lambda candidate: candidate[0] != socket.AF_INET)
        with socket.socket(family, kind) as probe:
            probe.connect(address)
            return str(probe.getsockname()[0])
    except OSError as error:
        raise HaulplanError(
            f"cannot tell this machine's address, having no way to {server_host} ({error.strerror}): "
            "give it with --listen"
        ) from None
