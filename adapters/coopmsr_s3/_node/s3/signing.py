"""boto3's credentials and settings, and Signature Version 4.

botocore's signer would add half to the CPU time of a GET. A test holds this one to its results.
The signature travels in a header, so no URL is ever a secret.
"""

import hashlib
import hmac
import os
import threading
import time
from functools import lru_cache
from typing import Any, NamedTuple

import botocore.session
from botocore.exceptions import ProfileNotFound

from coopmsr_s3._node.bucket import AttemptFailed, Trouble, raise_if_ours
from coopmsr_s3._node.s3.digests import CRC, MD5

_EMPTY_HASH = hashlib.sha256().hexdigest()


class AwsProfile(NamedTuple):
    credentials: Any
    region: str
    ca_bundle: str | None
    bucket_in_host: bool

    def current_keys(self) -> Any:
        """Asking for each request lets botocore renew them."""
        try:
            keys = self.credentials.get_frozen_credentials()
        except Exception as error:  # Each provider fails in a way of its own.
            raise _unusable(error) from None
        if not f"{keys.access_key}{keys.token}".isprintable() or not keys.access_key.isascii():
            raise _unusable(ValueError())
        return keys


class AwsProfiles:
    """Loads each on first use, so a node's bad profile is that node's problem."""

    def __init__(self) -> None:
        self._loaded: dict[str | None, AwsProfile] = {}
        self._locks: dict[str | None, threading.Lock] = {}

    def __getitem__(self, name: str | None) -> AwsProfile:
        if name not in self._loaded:
            with self._locks.setdefault(name, threading.Lock()):
                if name not in self._loaded:
                    self._loaded[name] = _load(name)
        return self._loaded[name]


def sign(method: str, target: str, headers: dict[str, str], keys: Any, region: str) -> None:
    """Add the headers that sign these, whose names are in lower case. The target must be in
    canonical form. A body is covered through its digest.
    """
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(time.time()))
    payload = "UNSIGNED-PAYLOAD" if MD5 in headers or CRC in headers else _EMPTY_HASH
    headers["x-amz-content-sha256"] = payload
    headers["x-amz-date"] = stamp
    if keys.token:
        headers["x-amz-security-token"] = keys.token
    names = sorted(headers)
    signed = ";".join(names)
    path, _, query = target.partition("?")
    lines = "".join(f"{name}:{headers[name]}\n" for name in names)
    request = f"{method}\n{path}\n{query}\n{lines}\n{signed}\n{payload}"
    scope = f"{stamp[:8]}/{region}/s3/aws4_request"
    text = f"AWS4-HMAC-SHA256\n{stamp}\n{scope}\n{hashlib.sha256(request.encode()).hexdigest()}"
    signature = _signer(keys.secret_key, scope).copy()
    signature.update(text.encode())
    headers["Authorization"] = (
        f"AWS4-HMAC-SHA256 Credential={keys.access_key}/{scope}, "
        f"SignedHeaders={signed}, Signature={signature.hexdigest()}"
    )


@lru_cache(maxsize=256)
def _signer(secret: str, scope: str) -> hmac.HMAC:
    key = f"AWS4{secret}".encode(errors="surrogateescape")
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    return hmac.new(key, digestmod="sha256")


def _load(name: str | None) -> AwsProfile:
    try:
        session = botocore.session.Session(profile=name)
        setting = session.get_config_variable
        profile = AwsProfile(
            session.get_credentials(),
            setting("region") or "us-east-1",
            setting("ca_bundle") or os.environ.get("REQUESTS_CA_BUNDLE"),
            (setting("s3") or {}).get("addressing_style") == "virtual",
        )
    except ProfileNotFound as error:
        raise AttemptFailed(Trouble.REFUSED, f"has no credentials. {error}") from None
    except Exception as error:
        raise _unusable(error) from None
    if profile.credentials is None:
        cause = "has no credentials. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or a profile"
        raise AttemptFailed(Trouble.REFUSED, cause)
    return profile


def _unusable(error: Exception) -> AttemptFailed:
    raise_if_ours(error)
    # The error's text may hold what a credential process printed.
    state = "expired" if "expired" in str(error).lower() else f"unusable ({type(error).__name__})"
    return AttemptFailed(
        Trouble.REFUSED, f"has credentials that are {state}. Check the AWS settings"
    )
