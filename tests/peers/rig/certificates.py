"""Certificates for TLS and for OPC UA clients."""

import datetime
import ipaddress
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa


class Identity:
    """Self-signed unless it has an issuer."""

    def __init__(
        self,
        folder: Path,
        name: str,
        issuer: "Identity | None" = None,
        is_authority: bool = False,
        address: str = "127.0.0.1",
    ) -> None:
        self.key = rsa.generate_private_key(65537, 2048)
        self.subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
        self.uri = f"urn:test:{name}"
        now = datetime.datetime.now(datetime.UTC)
        names = [x509.UniformResourceIdentifier(self.uri), x509.IPAddress(ipaddress.ip_address(address))]
        certificate = (
            x509.CertificateBuilder()
            .subject_name(self.subject)
            .issuer_name((issuer or self).subject)
            .public_key(self.key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - datetime.timedelta(days=1))
            .not_valid_after(now + datetime.timedelta(days=1))
            .add_extension(x509.BasicConstraints(is_authority, None), critical=True)
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .sign((issuer or self).key, hashes.SHA256())
        )
        self.fingerprint = certificate.fingerprint(hashes.SHA256()).hex()
        self.cert_file, self.key_file = folder / f"{name}.pem", folder / f"{name}.key.pem"
        pem = serialization.Encoding.PEM
        self.cert_file.write_bytes(certificate.public_bytes(pem))
        self.key_file.write_bytes(
            self.key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        )
