"""Makes a CA and a serving certificate together. The CA's key is thrown away, so every renewal rotates both."""

import ipaddress
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

LIFETIME = timedelta(days=365)
RENEW_BEFORE = timedelta(days=90)
_CLOCK_SKEW = timedelta(hours=1)
_EARLIER_AUTHORITIES = 3
_PEM = serialization.Encoding.PEM


@dataclass(frozen=True, slots=True)
class Issued:
    authority: bytes
    certificate: bytes
    key: bytes


def _host(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name)


def issue(hosts: Sequence[str], now: datetime, lifetime: timedelta = LIFETIME) -> Issued:
    authority_key, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    # A name of its own for each CA lets a client pick the right one from a bundle.
    issuer = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, f"mpimux CA {x509.random_serial_number():x}")])

    def sign(
        subject: x509.Name, public: ec.EllipticCurvePublicKey, *extensions: tuple[x509.ExtensionType, bool]
    ) -> bytes:
        builder = x509.CertificateBuilder(issuer, subject, public, x509.random_serial_number())
        builder = builder.not_valid_before(now - _CLOCK_SKEW).not_valid_after(now + lifetime)
        for extension, critical in (
            *extensions,
            (x509.SubjectKeyIdentifier.from_public_key(public), False),
            (x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key()), False),
        ):
            builder = builder.add_extension(extension, critical)
        return builder.sign(authority_key, hashes.SHA256()).public_bytes(_PEM)

    signs_certificates = x509.KeyUsage(True, False, False, False, False, True, True, False, False)
    return Issued(
        sign(issuer, authority_key.public_key(), (x509.BasicConstraints(True, 0), True), (signs_certificates, True)),
        sign(
            x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "mpimux-webhook")]),
            key.public_key(),
            (x509.SubjectAlternativeName([_host(host) for host in hosts]), False),
            (x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), False),
        ),
        key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()),
    )


def _certificates(pem: bytes) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(pem)
    except ValueError:
        return []


def expiry(certificate: bytes) -> datetime | None:
    return next((item.not_valid_after_utc for item in _certificates(certificate)), None)


def needs_renewal(certificate: bytes, hosts: Sequence[str], now: datetime) -> bool:
    for item in _certificates(certificate)[:1]:
        named = [name for e in item.extensions if isinstance(e.value, x509.SubjectAlternativeName) for name in e.value]
        return item.not_valid_after_utc - now < RENEW_BEFORE or any(_host(host) not in named for host in hosts)
    return True


def trusting(bundle: bytes, authority: bytes, now: datetime) -> bytes:
    """`bundle` with `authority` in it. The latest earlier CAs stay, as a replica may still serve under one."""
    wanted, present = _certificates(authority), _certificates(bundle)
    if all(item in present for item in wanted):
        return bundle
    earlier = [item for item in present if item not in wanted and item.not_valid_after_utc > now]
    return b"".join(item.public_bytes(_PEM) for item in [*wanted, *earlier[:_EARLIER_AUTHORITIES]])
