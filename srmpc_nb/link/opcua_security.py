"""Who an OPC UA client is, and which server it trusts."""

import logging
import os
from pathlib import Path
from typing import Any

from ..runtime.extras import import_extra
from .interface import check_choice

File = str | os.PathLike[str]

_POLICIES = "Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"


class Security:
    """Either a signed and encrypted channel to the holder of one certificate, or none and no password."""

    def __init__(
        self,
        security: str,
        files: dict[str, File | None],
        private_key_password: str | None,
        username: str | None,
        password: str | None,
    ) -> None:
        check_choice("security", security, (*_POLICIES, "none"))
        secrets = {"username": username, "password": password, "private_key_password": private_key_password}
        for name, value in secrets.items():
            if value is not None and not (isinstance(value, str) and value):
                raise TypeError(f"{name} must be a text that is not empty")  # and is not shown
        if (username is None) != (password is None):
            raise ValueError("username and password must be given together")
        self._policy, self._login = security, (username, password)
        self.is_on = security != "none"
        if not self.is_on:
            if password is not None:
                raise ValueError("password cannot go with security='none', where others could read it")
            for name, given in {**files, **secrets}.items():
                if given is not None:
                    raise ValueError(f"{name} has no use with security='none'")
            return
        contents = {name: _content(name, path) for name, path in files.items()}
        self._load(contents, private_key_password)

    def configure(self, client: Any) -> None:
        if not self.is_on:
            return
        policies = import_extra("asyncua.crypto.security_policies", "opcua")
        client.application_uri = self._uri
        # Not by `set_security`, which parses the key each time and stops all threads for a tenth of a second.
        policy = getattr(policies, f"SecurityPolicy{self._policy.replace('_', '')}")
        mode = import_extra("asyncua.ua", "opcua").MessageSecurityMode.SignAndEncrypt
        client.security_policy = policy(self._server_certificate, self._certificate, self._key, mode)
        client.uaclient.set_security(client.security_policy)
        if self._login[0] is not None:
            logging.getLogger("asyncua.client.ua_client.UASocketProtocol").addFilter(_is_no_login)
            client.set_user(self._login[0])
            client.set_password(self._login[1])

    def _load(self, contents: dict[str, bytes], key_password: str | None) -> None:
        x509 = import_extra("cryptography.x509", "opcua")
        formats = import_extra("cryptography.hazmat.primitives.serialization", "opcua")

        def parsed(name: str, kind: str, pem: Any, der: Any, *arguments: Any) -> Any:
            try:
                return (pem if b"-----BEGIN" in contents[name] else der)(contents[name], *arguments)
            except (ValueError, TypeError):
                raise ValueError(f"{name} must be a PEM or DER file with {kind}") from None

        theirs, ours = (
            parsed(name, "a certificate", x509.load_pem_x509_certificate, x509.load_der_x509_certificate)
            for name in ("server_certificate", "certificate")
        )
        key = parsed(
            "private_key",
            f"a key that opens with {'its' if key_password else 'no'} private_key_password",
            formats.load_pem_private_key,
            formats.load_der_private_key,
            key_password and key_password.encode(),
        )
        if key.public_key() != ours.public_key():
            raise ValueError("private_key does not belong to certificate")
        names = [
            each.value for each in ours.extensions if isinstance(each.value, x509.SubjectAlternativeName)
        ]
        uris = [uri for each in names for uri in each.get_values_for_type(x509.UniformResourceIdentifier)]
        if not uris:
            raise ValueError("certificate must name its application by a URI in its subjectAltName")
        self._uri, self._server_certificate, self._certificate, self._key = uris[0], theirs, ours, key


def _content(name: str, path: File | None) -> bytes:
    if path is None:
        raise ValueError(
            f"{name} must be given: a secure link needs server_certificate, certificate and private_key. "
            "For a link that anyone on the network can read and forge, give security='none'."
        )
    if not isinstance(path, str | os.PathLike) or "-----BEGIN" in str(path):
        raise TypeError(f"{name} must be the path of a file")
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise ValueError(f"{name} cannot be read: {error}") from error


def _is_no_login(record: logging.LogRecord) -> bool:
    """At the level DEBUG, asyncua logs each request before it is encrypted."""
    return all(type(argument).__name__ != "ActivateSessionRequest" for argument in record.args or ())
