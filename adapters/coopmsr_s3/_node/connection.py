"""boto3's client for an endpoint, and a cheaper way to send GETs with the same settings.

`get_object` spends most of its time building and signing a request. A signature does not cover
the Range header, so one serves all the ranges of a shard. It travels in a header, so no URL
is ever a secret.
"""

import os
import threading
import time
from datetime import datetime
from functools import lru_cache
from typing import Any

import botocore.session
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSPreparedRequest, AWSRequest
from botocore.config import Config as BotoConfig
from botocore.exceptions import NoCredentialsError
from botocore.httpsession import URLLib3Session
from botocore.loaders import create_loader
from botocore.utils import get_environ_proxies, parse_timestamp
from urllib3 import BaseHTTPResponse

from coopmsr_s3._config import Config, NodeTable

# Servers accept a signature for 15 minutes, and boto3 renews credentials 10 before they expire.
_SIGNATURE_SECONDS = 30
_MODELS = create_loader()  # Shared, since reading S3's description is most of a client's cost.


class Connection:
    """Shared by the nodes that have one endpoint, region and profile."""

    def __init__(self, session: Any, node: NodeTable, config: Config) -> None:
        timeout = config.network.timeout
        sharers = sum(other.endpoint == node.endpoint for other in config.node)
        pool_size = (config.network.connections + 1) * sharers
        self._credentials = session.get_credentials()
        if self._credentials is None:
            raise NoCredentialsError
        self.client = session.create_client(
            "s3",
            endpoint_url=node.endpoint,
            region_name=node.region or session.get_config_variable("region") or "us-east-1",
            config=BotoConfig(
                connect_timeout=timeout,
                read_timeout=timeout,
                max_pool_connections=pool_size,
                retries={"total_max_attempts": 1},
                signature_version="s3v4",
                # boto3's defaults add checksum trailers, which other vendors' stores reject.
                request_checksum_calculation="when_required",
                response_checksum_validation="when_required",
            ),
        )
        ca_bundle = session.get_config_variable("ca_bundle") or os.environ.get("REQUESTS_CA_BUNDLE")
        self._http = URLLib3Session(
            verify=ca_bundle or True,
            proxies=get_environ_proxies(node.endpoint),
            timeout=timeout,
            max_pool_connections=pool_size,
        )
        self._bucket_url = lru_cache(maxsize=None)(self._find_bucket_url)
        self._signed = lru_cache(maxsize=16 * pool_size)(self._sign)

    def get(self, bucket: str, path: str, byte_range: str | None) -> BaseHTTPResponse:
        """Send a GET, and return the response with its body unread. `path` needs no quoting."""
        url = self._bucket_url(bucket) + path.replace("=", "%3D")
        # Asking each time lets boto3 renew the credentials, and new ones miss the cache.
        credentials = self._credentials.get_frozen_credentials()
        headers = self._signed(url, credentials, time.monotonic() // _SIGNATURE_SECONDS)
        if byte_range:
            headers = {**headers, "Range": byte_range}
        request = AWSPreparedRequest("GET", url, headers, body=None, stream_output=True)
        response: BaseHTTPResponse = self._http.send(request).raw
        return response

    def close(self) -> None:
        self.client.close()
        self._http.close()

    def _find_bucket_url(self, bucket: str) -> str:
        # boto3 knows whether the bucket goes in the host or the path.
        url: str = self.client.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "x"})
        return url.partition("?")[0].removesuffix("x")

    def _sign(self, url: str, credentials: Any, _period: float) -> dict[str, str]:
        request = AWSRequest("GET", url)
        S3SigV4Auth(credentials, "s3", self.client.meta.region_name).add_auth(request)
        return dict(request.headers)


class Connections:
    """Opens each connection on first use, so a node's bad profile is that node's problem."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._sessions: dict[str | None, Any] = {}
        self._open: dict[tuple[str | None, ...], Connection] = {}
        self._lock = threading.Lock()

    def to(self, node: NodeTable) -> Connection:
        identity = (node.endpoint, node.region, node.profile)
        if identity not in self._open:
            with self._lock:  # Sessions are not safe under threads, though their clients are.
                if identity not in self._open:
                    session = self._session(node.profile)
                    self._open[identity] = Connection(session, node, self._config)
        return self._open[identity]

    def close(self) -> None:
        for connection in list(self._open.values()):
            connection.close()

    def _session(self, profile: str | None) -> Any:
        if profile not in self._sessions:
            session = botocore.session.Session(profile=profile)
            session.register_component("data_loader", _MODELS)
            parsers = session.get_component("response_parser_factory")
            parsers.set_parser_defaults(timestamp_parser=_parse_time)
            self._sessions[profile] = session
        return self._sessions[profile]


def _parse_time(text: Any) -> Any:
    # boto3's general parser takes most of the time of a listing.
    try:
        return datetime.fromisoformat(text)
    except (TypeError, ValueError):
        return parse_timestamp(text)
