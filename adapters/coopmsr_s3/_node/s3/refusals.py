"""What a server means when it refuses a request, whichever vendor's words it uses."""

import re
import time

from coopmsr_s3._errors import NodeFull, NodeRefused, NoSuchBucket
from coopmsr_s3._node.bucket import AttemptFailed, Trouble
from coopmsr_s3._node.http.wire import Response
from coopmsr_s3._node.s3.answers import date, timestamp

_PASSING_CODES = {
    "RequestTimeout",
    "ExpiredToken",
    "IncompleteBody",
    "BadDigest",
    "OperationAborted",
}
_BUSY_CODES = {"SlowDown", "SlowDownRead", "SlowDownWrite", "RequestLimitExceeded"}
_FULL_CODES = {"QuotaExceeded", "XMinioStorageFull", "XMinioAdminBucketQuotaExceeded"}


class Refusal(AttemptFailed):
    def __init__(
        self, status: int, code: str, trouble: Trouble, advice: str, retry_after: float = 0
    ) -> None:
        super().__init__(trouble, f"answered {status} {code}".rstrip() + f". {advice}", retry_after)
        self.status = status
        self.code = code


def refusal(response: Response, complaint: bytes) -> Refusal | NodeRefused:
    status, code = response.status, _field(complaint, "Code")
    if code == "NoSuchBucket":
        return NoSuchBucket("has no such bucket. Check its name, or create it with `coopmsr init`")
    if status == 507 or code in _FULL_CODES:
        return NodeFull(f"is full, and answered {status}. Give it room, or run `coopmsr gc`")
    if code == "InvalidObjectState":
        advice = f"It {archived(_field(complaint, 'StorageClass'))}"
        return Refusal(status, code, Trouble.FORBIDDEN, advice)
    delay = _retry_after(response) if status in (429, 503) else 0
    if status == 429 or delay or code in _BUSY_CODES:
        advice = "It stayed busy. Lower [network] connections, or try again later"
        return Refusal(status, code, Trouble.BUSY, advice, delay)
    if status == 408 or (status >= 500 and status != 501) or code in _PASSING_CODES:
        trouble = Trouble.UNREADABLE if status == 500 else Trouble.BROKEN
        return Refusal(status, code, trouble, "Check the server's log, then try again")
    if code == "RequestTimeTooSkewed":
        return Refusal(status, code, Trouble.REFUSED, "Set this machine's clock")
    if status in (401, 403):
        trouble = Trouble.FORBIDDEN if code in ("AccessDenied", "") else Trouble.REFUSED
        return Refusal(status, code, trouble, "Check the credentials and their permissions")
    if status == 301 and (home := region(response, complaint)):
        return Refusal(status, code, Trouble.REFUSED, f"Give it the endpoint of the region {home}")
    return Refusal(status, code, Trouble.REFUSED, "Check the node's endpoint, region and bucket")


def archived(storage_class: str | None) -> str:
    return (
        f"has moved objects to the storage class {storage_class or 'of an archive'}, where they "
        "cannot be read. Restore them, and change the bucket's lifecycle rule"
    )


def region(response: Response, complaint: bytes) -> str:
    """Where a refusal says that the bucket is, if that may be why it was refused."""
    if response.status not in (301, 302, 307, 400, 403):
        return ""
    home = response.headers.get("x-amz-bucket-region") or _field(complaint, "Region")
    return home if re.fullmatch(r"[A-Za-z0-9-]{1,64}", home) else ""


def _field(complaint: bytes, name: str) -> str:
    found = re.search(rb"<%b>([\w-]{1,64})</" % name.encode(), complaint)
    return found[1].decode() if found else ""


def _retry_after(response: Response) -> float:
    text = response.headers.get("retry-after", "").strip()
    if re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?", text):
        return float(text)
    until = timestamp(text)
    return max(0.0, until - (date(response) or time.time())) if until else 0
