"""What a server means when it refuses a request, whichever vendor's words it uses."""

import re
import time

from coopmsr_s3._errors import MAKE_ROOM, FullOnRetry, NodeFull, NodeRefused, NoSuchBucket
from coopmsr_s3._node.bucket import AttemptFailed, Trouble, archived
from coopmsr_s3._node.http.response import NOT_S3, Response
from coopmsr_s3._node.s3.answers import date, timestamp

_PASSING_CODES = {
    "RequestTimeout",
    "ExpiredToken",
    "IncompleteBody",
    "BadDigest",
    "InvalidDigest",  # Garage's word for it.
    "OperationAborted",
}
_BUSY_CODES = {"SlowDown", "SlowDownRead", "SlowDownWrite", "RequestLimitExceeded"}
_FULL_CODES = {
    "InsufficientStorage",
    "QuotaExceeded",  # Ceph, versitygw
    "XMinioStorageFull",
    "XMinioAdminBucketQuotaExceeded",
    "StorageQuotaExceeded",  # Wasabi
    "StorageLimitExceeded",  # Storj
    "SegmentsLimitExceeded",  # Storj
    "ObjectQuotaExceeded",  # NooBaa
    "BucketMaxSizeExceeded",  # Yandex
    "CloudTotalAliveSizeQuotaExceed",  # Yandex
}
_FULL_WORDS = (  # Of servers that have no code for it.
    b"quota is reached",  # Garage
    b"storage cap exceeded",  # Backblaze
    b"upload exceeds quota",  # Swift
    b"no space left on device",
    b"disk quota exceeded",
)
_CODES_OF_STATUS = {
    301: "PermanentRedirect",
    307: "TemporaryRedirect",
    400: "AuthorizationHeaderMalformed EntityTooLarge InvalidArgument InvalidRequest InvalidToken",
    403: "AccessDenied AccountProblem AllAccessDisabled InvalidAccessKeyId RequestTimeTooSkewed "
    "SignatureDoesNotMatch",
    404: "NoSuchKey NoSuchVersion",
    405: "MethodNotAllowed",
    409: "BucketAlreadyExists BucketAlreadyOwnedByYou",
    416: "InvalidRange",
    429: "TooManyRequests",
    500: "InternalError",
    501: "NotImplemented",
    503: "ServiceUnavailable SlowDown",
}
_STATUS_OF_CODE = {
    code: status for status, codes in _CODES_OF_STATUS.items() for code in codes.split()
}
_UNKNOWN_FAILURE = 502
# Servers send blanks to keep a slow answer alive. Then come any declaration, comment or doctype.
_ROOT_TAG = re.compile(rb"(?:\xef\xbb\xbf)?\s*(?:<[?!][^>]*>\s*)*<(?:\w+:)?(\w+)")


class Refusal(AttemptFailed):
    """`status` is the one that the server meant, even if it sent 200."""

    def __init__(
        self, response: Response, code: str, trouble: Trouble, advice: str, retry_after: float = 0
    ) -> None:
        answer = f"answered {response.status} {code}".rstrip()
        super().__init__(trouble, f"{answer}. {advice}", retry_after)
        self.status = _meant_status(response, code)
        self.code = code


def is_complaint(content: bytes) -> bool:
    """Whether a body is an error or a web page, which no status of 200 makes a success."""
    root = _ROOT_TAG.match(content)
    return bool(root and root[1].lower().startswith((b"error", b"html")))


def refusal(response: Response, complaint: bytes) -> AttemptFailed | NodeRefused:
    code, words = _field(complaint, "Code"), _message(complaint)
    status = _meant_status(response, code)
    if code == "NoSuchBucket":
        return NoSuchBucket("has no such bucket. Check its name, or create it with `coopmsr init`")
    if status == 507 or code in _FULL_CODES or any(full in words for full in _FULL_WORDS):
        kind = FullOnRetry if response.was_resent else NodeFull
        return kind(f"is full, and answered {response.status}. {MAKE_ROOM}")
    if b"cap exceeded" in words or code == "BandwidthLimitExceeded":  # Backblaze, Storj
        return NodeRefused(
            "has reached its account's cap on downloads or requests. Raise it, or wait for it "
            "to be reset"
        )
    if response.status < 300 and not code:
        return AttemptFailed(Trouble.BROKEN, NOT_S3)
    if code == "InvalidObjectState":
        advice = f"It {archived(_field(complaint, 'StorageClass'))}"
        return Refusal(response, code, Trouble.FORBIDDEN, advice)
    delay = _retry_after(response) if status in (429, 503) else 0
    if status == 429 or delay or code in _BUSY_CODES:
        advice = "It stayed busy. Lower [network] connections, or try again later"
        return Refusal(response, code, Trouble.BUSY, advice, delay)
    if status == 408 or (status >= 500 and status != 501) or code in _PASSING_CODES:
        trouble = Trouble.UNREADABLE if status == 500 else Trouble.BROKEN
        return Refusal(response, code, trouble, "Check the server's log, then try again")
    if code == "RequestTimeTooSkewed":
        return Refusal(response, code, Trouble.REFUSED, "Set this machine's clock")
    if status in (401, 403):
        trouble = Trouble.FORBIDDEN if code in ("AccessDenied", "") else Trouble.REFUSED
        return Refusal(response, code, trouble, "Check the credentials and their permissions")
    if status == 301 and (home := region(response, complaint)):
        return Refusal(
            response, code, Trouble.REFUSED, f"Give it the endpoint of the region {home}"
        )
    return Refusal(response, code, Trouble.REFUSED, "Check the node's endpoint, region and bucket")


def region(response: Response, complaint: bytes) -> str:
    """Where a refusal says that the bucket is, if that may be why it was refused."""
    if _meant_status(response, _field(complaint, "Code")) not in (301, 302, 307, 400, 403):
        return ""
    home = response.headers.get("x-amz-bucket-region") or _field(complaint, "Region")
    return home if re.fullmatch(r"[A-Za-z0-9-]{1,64}", home) else ""


def _meant_status(response: Response, code: str) -> int:
    if response.status >= 300:
        return response.status
    return _STATUS_OF_CODE.get(code, _UNKNOWN_FAILURE)


def _message(complaint: bytes) -> bytes:
    """Only to be searched: it can quote a signature."""
    return complaint.partition(b"<Message>")[2].partition(b"</Message>")[0].lower()


def _field(complaint: bytes, name: str) -> str:
    found = re.search(rb"<%b>([\w-]{1,64})</" % name.encode(), complaint)
    return found[1].decode() if found else ""


def _retry_after(response: Response) -> float:
    text = response.headers.get("retry-after", "").strip()
    if re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?", text):
        return float(text)
    until = timestamp(text)
    return max(0.0, until - (date(response) or time.time())) if until else 0
