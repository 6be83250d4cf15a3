"""Standard Webhooks: https://www.standardwebhooks.com"""

import hashlib
import hmac
import time
from base64 import b64decode, b64encode
from collections.abc import Sequence

from relay import Message, keep_secret

HEADERS = ("webhook-id", "webhook-timestamp", "webhook-signature")


def signing_key(secret: str) -> bytes:
    encoded = secret.strip().removeprefix("whsec_").rstrip("=")
    try:
        key = b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)
    except ValueError:
        key = b""
    if not key:
        raise ValueError(
            "a webhook secret is whsec_ and then base64; "
            "make one with: echo whsec_$(openssl rand -base64 32)"
        )
    keep_secret(encoded)
    return key


def batch_id(messages: Sequence[Message]) -> str:
    ids = " ".join([message.event.id for message in messages])
    return "batch_" + hashlib.sha256(ids.encode()).hexdigest()[:32]


def signed_headers(id: str, body: bytes, keys: Sequence[bytes]) -> dict[str, str]:
    timestamp = str(int(time.time()))
    headers = {"webhook-id": id, "webhook-timestamp": timestamp}
    if keys:
        content = f"{id}.{timestamp}.".encode() + body
        headers["webhook-signature"] = " ".join(
            ["v1," + b64encode(hmac.digest(key, content, "sha256")).decode() for key in keys]
        )
    return headers
