"""An OPC UA client that leaves each frame to the test. Encoding and cryptography are asyncua's."""

import contextlib
import os
import socket
import struct
from dataclasses import dataclass
from typing import Any

from asyncua import ua
from asyncua.common.connection import MessageChunk
from asyncua.common.utils import Buffer
from asyncua.crypto import security_policies
from asyncua.ua.ua_binary import nodeid_from_binary, struct_from_binary, struct_to_binary
from cryptography import x509

from .core import PASSWORD, Rig
from .opcua_pki import Certificate

POLICIES = ["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"]
CHUNK_BYTES = 8192


class Refused(Exception):
    """A ServiceFault. Its text is the status's name."""


class Closed(Exception):
    """An ERR frame, after which the server has hung up. Its text is the status's name."""


@dataclass
class Token:
    id: int
    policy: Any


@dataclass
class Session:
    token: Any
    nonce: bytes


def frame(kind: bytes, body: bytes) -> bytes:
    return kind + struct.pack("<I", len(body) + 8) + body


def text(content: bytes) -> bytes:
    return struct.pack("<i", len(content)) + content


def hello(url: str = "opc.tcp://127.0.0.1", buffers: int = CHUNK_BYTES, max_bytes: int = 0, chunks: int = 0) -> bytes:
    return frame(b"HELF", struct.pack("<5I", 0, buffers, buffers, max_bytes, chunks) + text(url.encode()))


class Channel:
    def __init__(self, rig: Rig, link: socket.socket, server: bytes) -> None:
        self.link, self.server = rig.enter_context(link), server
        link.settimeout(60)
        self.id = self.sent = 0
        self.received: int | None = None
        self.tokens: list[Token] = []
        self.session = Session(ua.NodeId(), b"")
        self.client: Certificate | None = None
        self.policy, self.mode = "None", "None_"
        self.nonce = b""
        self.answered_with = 0

    def read(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            part = self.link.recv(size - len(data))
            assert part, "the server has hung up without an ERR"
            data += part
        return data

    def read_frame(self) -> bytes:
        head = self.read(8)
        body = self.read(struct.unpack("<I", head[4:])[0] - 8)
        if head.startswith(b"ERR"):
            with contextlib.suppress(ConnectionResetError):
                assert self.link.recv(1) == b""
            raise Closed(ua.StatusCode(struct.unpack("<I", body[:4])[0]).name)
        return head + body

    def greet(self, greeting: bytes = hello()) -> "Channel":
        self.link.sendall(greeting)
        assert self.read_frame().startswith(b"ACKF")
        return self

    def open(
        self, client: Certificate | None = None, policy: str = POLICIES[0], mode: str = "SignAndEncrypt"
    ) -> "Channel":
        if client:
            self.client, self.policy, self.mode = client, policy, mode
        self.renew(kind="Issue")
        return self

    def renew(self, kind: str = "Renew", nonce: bytes | None = None) -> None:
        """With the present `client`, `policy` and `mode`."""
        mode = ua.MessageSecurityMode[self.mode]
        policy = security_policies.SecurityPolicyNone()
        if self.client:
            make = getattr(security_policies, f"SecurityPolicy{self.policy}")
            chain = [each.certificate for each in self.client.sent_chain]
            policy = make(self.server, self.client.certificate, self.client.key, mode, host_cert_chain=chain)
        self.nonce = os.urandom(32) if nonce is None else nonce
        request = ua.OpenSecureChannelRequest()
        request.Parameters = ua.OpenSecureChannelParameters(0, ua.SecurityTokenRequestType[kind], mode, self.nonce, 0)
        body = struct_to_binary(request)
        [chunk] = MessageChunk.message_to_chunks(policy, body, CHUNK_BYTES, ua.MessageType.SecureOpen, self.id)
        self.link.sendall(self._seal(chunk))
        answer = struct_from_binary(ua.OpenSecureChannelResponse, Buffer(self._unseal(policy, self.read_frame())))
        token, server_nonce = answer.Parameters.SecurityToken, answer.Parameters.ServerNonce
        policy.make_local_symmetric_key(server_nonce, self.nonce)
        policy.make_remote_symmetric_key(self.nonce, server_nonce, token.RevisedLifetime)
        self.id = token.ChannelId
        self.tokens.append(Token(token.TokenId, policy))

    def _seal(self, chunk: Any) -> bytes:
        self.sent += 1
        chunk.SequenceHeader.SequenceNumber = self.sent
        return bytes(chunk.to_binary())

    def _unseal(self, policy: Any, data: bytes) -> bytes:
        assert len(data) <= CHUNK_BYTES
        chunk = MessageChunk.from_binary(policy, Buffer(data))
        assert self.received in (None, chunk.SequenceHeader.SequenceNumber - 1)
        self.received = chunk.SequenceHeader.SequenceNumber
        return bytes(chunk.Body)

    def chunk(self, body: bytes, end: bytes = b"F", token: int = -1, request_id: int = 1) -> bytes:
        """`token` is an index into `tokens`."""
        chunk = MessageChunk(self.tokens[token].policy.symmetric_cryptography, body, chunk_type=end)
        chunk.MessageHeader.ChannelId = self.id
        chunk.SecurityHeader.TokenId = self.tokens[token].id
        chunk.SequenceHeader.RequestId = request_id
        return self._seal(chunk)

    def encode(self, service: str, **parameters: Any) -> bytes:
        request = getattr(ua, f"{service}Request")()
        request.RequestHeader.AuthenticationToken = self.session.token
        for name, value in parameters.items():
            setattr(getattr(request, "Parameters", request), name, value)
        return bytes(struct_to_binary(request))

    def send(self, body: bytes, token: int = -1) -> None:
        step = CHUNK_BYTES - 128
        for start in range(0, len(body), step):
            end = b"C" if start + step < len(body) else b"F"
            self.link.sendall(self.chunk(body[start : start + step], end, token))

    def receive(self, service: str) -> Any:
        body, is_whole = b"", False
        while not is_whole:
            data = self.read_frame()
            self.answered_with = struct.unpack("<I", data[12:16])[0]
            body += self._unseal(next(each.policy for each in self.tokens if each.id == self.answered_with), data)
            is_whole = data.startswith(b"MSGF")
        if nodeid_from_binary(Buffer(body)).Identifier == ua.ObjectIds.ServiceFault_Encoding_DefaultBinary:
            raise Refused(struct_from_binary(ua.ServiceFault, Buffer(body)).ResponseHeader.ServiceResult.name)
        response = struct_from_binary(getattr(ua, f"{service}Response"), Buffer(body))
        return getattr(response, "Parameters", response)

    def ask(self, service: str, **parameters: Any) -> Any:
        self.send(self.encode(service, **parameters))
        return self.receive(service)

    def create_session(self, **changes: Any) -> "Channel":
        nonce = os.urandom(32)
        parameters: dict[str, Any] = {"ClientNonce": nonce}
        if self.client:
            parameters["ClientCertificate"] = b"".join(each.der for each in [self.client, *self.client.sent_chain])
            parameters["ClientDescription"] = ua.ApplicationDescription(self.client.uri)
        answer = self.ask("CreateSession", **parameters | changes)
        if self.client:
            self.tokens[-1].policy.asymmetric_cryptography.verify(
                self.client.der + nonce, answer.ServerSignature.Signature
            )
        self.session = Session(answer.AuthenticationToken, answer.ServerNonce)
        return self

    def password(self, user: str, password: str = PASSWORD, nonce: bytes | None = None) -> Any:
        policy = getattr(security_policies, f"SecurityPolicy{self.policy if self.client else POLICIES[0]}")
        key = x509.load_der_x509_certificate(self.server).public_key()
        secret = text(password.encode() + (self.session.nonce if nonce is None else nonce))
        return ua.UserNameIdentityToken(
            "", user, policy.encrypt_asymmetric(key, secret), policy.AsymmetricEncryptionURI
        )

    def activate(self, identity: Any = None, signed_nonce: bytes | None = None) -> "Channel":
        signed = self.server + (signed_nonce or self.session.nonce)
        signature = ua.SignatureData(None, self.tokens[-1].policy.asymmetric_cryptography.signature(signed))
        identity = identity or ua.AnonymousIdentityToken("anonymous")
        answer = self.ask("ActivateSession", ClientSignature=signature, UserIdentityToken=identity)
        assert len(answer.ServerNonce) == 32
        assert answer.ServerNonce != self.session.nonce
        self.session.nonce = answer.ServerNonce
        return self

    def log_in(self, user: str = "operator") -> "Channel":
        return self.create_session().activate(self.password(user))

    def read_state(self, times: int = 1) -> bytes:
        return self.encode("Read", NodesToRead=[ua.ReadValueId(ua.NodeId(2259), ua.AttributeIds.Value)] * times)

    def is_served(self, times: int = 1, token: int = -1) -> bool:
        self.send(self.read_state(times), token)
        return [each.Value.Value for each in self.receive("Read").Results] == [0] * times
