"""CURVE keys, as Z85 text, and whom they belong to."""

import msgspec
import zmq


class Contact(msgspec.Struct, frozen=True):
    """Where a publisher listens, and the key that it must prove."""

    host: str
    port: int
    public_key: str


class KeyPair(msgspec.Struct, frozen=True):
    public: str
    secret: str

    @classmethod
    def generate(cls) -> "KeyPair":
        public, secret = zmq.curve_keypair()
        return cls(public.decode(), secret.decode())

    @classmethod
    def from_secret(cls, secret: str) -> "KeyPair":
        return cls(zmq.curve_public(secret.encode()).decode(), secret)
