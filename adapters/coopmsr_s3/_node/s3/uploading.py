"""Uploads under the cheapest digest that the server is shown to verify.

Every server verifies Content-MD5, but for shards that is the largest cost of a put. Many ignore a
CRC. So after a large body, the next small one goes with its right MD5 and a wrong CRC. Either way
it is then sent again, since a server that accepts the wrong CRC may serve it to other programs.
Nothing is left to delete, which a bucket with Object Lock might not allow.
"""

from coopmsr_s3._errors import FullOnRetry, NodeFull
from coopmsr_s3._node.bucket import AttemptFailed, Trouble, Watch
from coopmsr_s3._node.http.response import Response
from coopmsr_s3._node.s3.client import Client
from coopmsr_s3._node.s3.digests import CRC, crc_headers, md5_header
from coopmsr_s3._node.s3.refusals import Refusal

Answer = tuple[Response, bytes]

LARGE = 1 << 20
_CHEAP_TO_REPEAT = 128 << 10
_MOST_PROBES = 3
_MISMATCH_CODES = {
    "BadDigest",  # AWS, Ceph
    "InvalidDigest",  # Garage
    "XAmzContentChecksumMismatch",  # MinIO
}


class Uploader:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._verifies_crc: bool | None = None
        self._probes = 0
        self._is_probe_due = False

    def put(self, path: str, content: bytes | memoryview, watch: Watch) -> Answer:
        if len(content) >= LARGE:
            if self._verifies_crc:
                return self._put_with_crc(path, content, watch)
            self._is_probe_due = self._verifies_crc is None and self._probes < _MOST_PROBES
        elif self._is_probe_due and 0 < len(content) <= _CHEAP_TO_REPEAT:
            self._is_probe_due = False
            self._probes += 1
            return self._put_as_probe(path, content, watch)
        return self._client.call("PUT", path, watch, body=content)

    def _put_with_crc(self, path: str, content: bytes | memoryview, watch: Watch) -> Answer:
        """The server, or a rule of its bucket, may have changed since the probe."""
        crc = crc_headers(content)
        try:
            answer = self._client.call("PUT", path, watch, body=content, headers=crc)
            if answer[0].headers.get(CRC) == crc[CRC]:
                return answer
        except Refusal as refusal:
            if not (refusal.trouble.lasts or refusal.code in _MISMATCH_CODES):
                raise
        answer = self._put_again(path, content, watch)
        self._verifies_crc = False
        return answer

    def _put_as_probe(self, path: str, content: bytes | memoryview, watch: Watch) -> Answer:
        def put(crc: dict[str, str]) -> Answer:
            headers = md5_header(content) | crc
            return self._client.call("PUT", path, watch, body=content, headers=headers)

        right = crc_headers(content)
        try:
            try:
                put(crc_headers(content, wrong=True))
                self._verifies_crc = False
            except Refusal as refusal:
                if refusal.code not in _MISMATCH_CODES:
                    raise
                answer = put(right)  # This shows that only the value was at fault.
                self._verifies_crc = answer[0].headers.get(CRC) == right[CRC]
                return answer
        except AttemptFailed as failure:
            if failure.trouble in (Trouble.BUSY, Trouble.SILENT):
                raise
        return self._put_again(path, content, watch)  # A probe must not cost a node a write.

    def _put_again(self, path: str, content: bytes | memoryview, watch: Watch) -> Answer:
        try:
            return self._client.call("PUT", path, watch, body=content)
        except NodeFull as failure:  # The attempt before may have been stored.
            raise FullOnRetry(str(failure)) from None
