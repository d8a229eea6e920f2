"""The certificates of a sign-and-encrypt connection."""

from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeVar

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from streamslds.model.names import unknown

FILES = ("certificate", "private_key", "server_certificate")
# The policies that the standard has not withdrawn, by the names that it gives them.
_POLICIES: dict[str, Any] = {
    "Basic256Sha256": security_policies.SecurityPolicyBasic256Sha256,
    "Aes128_Sha256_RsaOaep": security_policies.SecurityPolicyAes128Sha256RsaOaep,
    "Aes256_Sha256_RsaPss": security_policies.SecurityPolicyAes256Sha256RsaPss,
}
_DER = serialization.Encoding.DER
_T = TypeVar("_T")


class Identity:
    """This client's certificate and key, and the one server certificate that it trusts."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        if absent := [name for name in FILES if name not in settings]:
            raise ValueError(f"to sign and encrypt, give {' and '.join(absent)} too")
        policy = settings.get("security_policy", "Basic256Sha256")
        if policy not in _POLICIES:
            raise unknown("security_policy", policy, list(_POLICIES))
        self._policy = _POLICIES[policy]
        own, key, server = (settings[name] for name in FILES)
        self._own = _certificate(own)
        self._server = _certificate(server)
        self._key = _load(key, "a private key without a passphrase", _pem_key, _der_key)
        if not isinstance(self._key, RSAPrivateKey) or self._key.public_key() != self._own.public_key():
            raise ValueError(f"{key} is not the RSA key of the certificate {own}")
        names = [e.value for e in self._own.extensions if isinstance(e.value, x509.SubjectAlternativeName)]
        uris = names[0].get_values_for_type(x509.UniformResourceIdentifier) if names else []
        if not uris:
            raise ValueError(f"{own} has no URI among its subject's alternative names, which OPC UA needs")
        self._uri = uris[0]

    async def secure(self, client: Client) -> None:
        """Make the client speak to the holder of the trusted certificate and to no one else."""
        for whose, certificate in (("this client's", self._own), ("the server's", self._server)):
            first = certificate.not_valid_before_utc
            last = certificate.not_valid_after_utc
            if not first <= datetime.now(UTC) <= last:
                raise ConnectionError(f"{whose} certificate is valid only from {first:%F} to {last:%F}")
        mode = ua.MessageSecurityMode.SignAndEncrypt
        trusted = self._server.public_bytes(_DER)
        # The secure channel would fail in any case. Asking first tells the operator why.
        offered = [e for e in await client.connect_and_get_server_endpoints() if e.SecurityMode == mode]
        matching = [e for e in offered if e.SecurityPolicyUri == self._policy.URI]
        if not matching:
            others = ", ".join(sorted({str(e.SecurityPolicyUri).partition("#")[2] for e in offered}))
            raise ConnectionError(
                f"the server signs and encrypts with {f'only {others}' if others else 'no policy'}"
            )
        if not any((e.ServerCertificate or b"").startswith(trusted) for e in matching):  # it may be a chain
            raise ConnectionError("the server's certificate is not the one in server_certificate")
        key = self._key.private_bytes(_DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        client.application_uri = self._uri
        await client.set_security(self._policy, self._own.public_bytes(_DER), key, None, trusted, mode)


def _certificate(path: Path) -> x509.Certificate:
    return _load(path, "a certificate", x509.load_pem_x509_certificate, x509.load_der_x509_certificate)


def _pem_key(data: bytes) -> Any:
    return serialization.load_pem_private_key(data, None)


def _der_key(data: bytes) -> Any:
    return serialization.load_der_private_key(data, None)


def _load(path: Path, what: str, pem: Callable[[bytes], _T], der: Callable[[bytes], _T]) -> _T:
    try:
        data = path.read_bytes()
        return (pem if b"-----BEGIN" in data else der)(data)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, TypeError):
        raise ValueError(f"{path} is not {what}, in PEM or DER") from None
