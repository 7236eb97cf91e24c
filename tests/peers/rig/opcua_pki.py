"""Certificates and revocation lists for OPC UA clients, good and faulty."""

import datetime
import functools
from collections.abc import Sequence

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding


def in_days(days: int) -> datetime.datetime:
    return datetime.datetime.now(datetime.UTC) + datetime.timedelta(days=days)


@functools.cache
def _key(_name: str, bits: int) -> rsa.RSAPrivateKey:
    return rsa.generate_private_key(65537, bits)


class Certificate:
    """Self-signed unless it has an issuer. Those of one name have one key."""

    def __init__(
        self,
        name: str,
        issuer: "Certificate | None" = None,
        is_ca: bool = False,
        bits: int = 2048,
        days: tuple[int, int] = (-2, 2),
        usages: Sequence[x509.ObjectIdentifier] = (),
    ) -> None:
        self.key = _key(name, bits)
        self.subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
        self.uri = f"urn:test:{name.encode().hex()}"
        self.sent_chain: list[Certificate] = []
        names = [x509.DNSName("hmi"), x509.UniformResourceIdentifier(self.uri)]
        builder = (
            x509.CertificateBuilder()
            .subject_name(self.subject)
            .issuer_name((issuer or self).subject)
            .public_key(self.key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(in_days(days[0]))
            .not_valid_after(in_days(days[1]))
            .add_extension(x509.BasicConstraints(is_ca, None), critical=True)
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
        )
        if usages:
            builder = builder.add_extension(x509.ExtendedKeyUsage(usages), critical=True)
        self.certificate = builder.sign((issuer or self).key, hashes.SHA256())
        self.der = self.certificate.public_bytes(Encoding.DER)
        self.pem = self.certificate.public_bytes(Encoding.PEM)
        self.thumbprint = self.certificate.fingerprint(hashes.SHA1()).hex()

    def revocation_list(self, *revoked: "Certificate", days: int = 2, encoding: Encoding = Encoding.DER) -> bytes:
        builder = x509.CertificateRevocationListBuilder(self.subject, in_days(-9), in_days(days))
        for each in revoked:
            entry = x509.RevokedCertificateBuilder(each.certificate.serial_number, in_days(-1))
            builder = builder.add_revoked_certificate(entry.build())
        return builder.sign(self.key, hashes.SHA256()).public_bytes(encoding)
