"""A token's text: a secret, and the fingerprint by which its holder recognises the server."""

import base64
import hashlib
import re
import ssl
from dataclasses import dataclass, field

from haulplan.model.errors import InputError

# Every server's certificate carries this name and no agent's does. Callers check it in place of the
# host's name, so a server may be reached by any address.
SERVER_CERTIFICATE_NAME = "server.haulplan.invalid"

_TOKEN = re.compile(r"hp1\.([\w-]{43})\.([\w-]{20,200})", re.ASCII)


@dataclass(frozen=True, slots=True)
class Token:
    fingerprint: str
    secret: str = field(repr=False)

    @classmethod
    def parse(cls, text: str) -> "Token":
        match = _TOKEN.fullmatch(text.strip())
        if match is None:
            raise InputError("that is not a haulplan token: `haulplan token create` prints one, as hp1.…")
        return cls(*match.groups())

    @property
    def text(self) -> str:
        return f"hp1.{self.fingerprint}.{self.secret}"


def fingerprint_of(certificate_pem: str) -> str:
    digest = hashlib.sha256(ssl.PEM_cert_to_DER_cert(certificate_pem)).digest()
    return base64.urlsafe_b64encode(digest).decode().rstrip("=")
