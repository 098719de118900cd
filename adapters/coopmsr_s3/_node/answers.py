"""Reads what S3 servers answer. Nothing in it is trusted."""

import re
import time
from datetime import datetime, timezone
from email.utils import parsedate_to_datetime
from functools import lru_cache
from urllib.parse import unquote_plus
from xml.etree import ElementTree

from botocore.utils import parse_timestamp

from coopmsr_s3._errors import NodeFull, NodeRefused, NoSuchBucket
from coopmsr_s3._node.bucket import AttemptFailed, ListedObject, Page, Span, Trouble
from coopmsr_s3._node.http import NOT_S3, Response

NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/"

_ARCHIVE_CLASSES = ("GLACIER", "DEEP_ARCHIVE")
_CONTENT_RANGE = re.compile(r"bytes (\d{1,20})-(\d{1,20})/(\d{1,20}|\*)")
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


def date(response: Response) -> float | None:
    return _timestamp(response.headers.get("date", ""))


def extent(response: Response) -> tuple[Span | None, int | None]:
    """The span that is sent, and the object's size. The status says little: rclone's is 200."""
    if not (sent := _CONTENT_RANGE.fullmatch(response.headers.get("content-range", ""))):
        return None, response.length
    return Span(int(sent[1]), int(sent[2]) + 1), None if sent[3] == "*" else int(sent[3])


def page(content: bytes, now: float | None, prefix_length: int, token: str | None) -> Page:
    received, objects = time.monotonic(), []
    try:
        fields, items = _listing(content, "Contents")
        for item in items:
            modified = _time(item["LastModified"])
            age = max(0.0, now - modified.timestamp()) if now else 0  # Undated means brand new.
            storage_class = item.get("StorageClass")
            objects.append(
                ListedObject(
                    item["Key"][prefix_length:],
                    int(item["Size"]),
                    item.get("ETag", "").strip('"'),
                    modified,
                    received - age,
                    storage_class if storage_class in _ARCHIVE_CLASSES else None,
                )
            )
        next_token = fields["NextContinuationToken"] if _is_truncated(fields) else None
        if next_token is not None and next_token in ("", token):
            raise ValueError("the listing does not advance")
    except (KeyError, ValueError, RuntimeError, OverflowError, ElementTree.ParseError):
        raise AttemptFailed(Trouble.BROKEN, NOT_S3) from None
    return Page(objects, next_token)


def versions(content: bytes, name: str) -> tuple[list[str], dict[str, str] | None]:
    """The ids of this object's versions, the visible one first, and where the next page starts."""
    try:
        fields, items = _listing(content, "Version", "DeleteMarker")
        own = [item for item in items if item["Key"] == name]
        own.sort(key=lambda item: item.get("IsLatest") != "true")
        ids = [item["VersionId"] for item in own]
        if not (_is_truncated(fields) and own and len(own) == len(items)):
            return ids, None
        return ids, {"key-marker": name, "version-id-marker": fields["NextVersionIdMarker"]}
    except (KeyError, ValueError, ElementTree.ParseError):
        raise AttemptFailed(Trouble.BROKEN, NOT_S3) from None


def _listing(content: bytes, *item_tags: str) -> tuple[dict[str, str], list[dict[str, str]]]:
    fields, items = {}, []
    for element in ElementTree.fromstring(content):
        if (tag := element.tag.rpartition("}")[2]) in item_tags:
            items.append({part.tag.rpartition("}")[2]: part.text or "" for part in element})
        else:
            fields[tag] = element.text or ""
    if fields.get("EncodingType") == "url":
        for item in items:
            item["Key"] = unquote_plus(item["Key"])
    return fields, items


def _is_truncated(fields: dict[str, str]) -> bool:
    # Required, so that a page that is not a listing cannot pass for an empty one.
    return {"true": True, "false": False}[fields["IsTruncated"].strip().lower()]


def _field(complaint: bytes, name: str) -> str:
    found = re.search(rb"<%b>([\w-]{1,64})</" % name.encode(), complaint)
    return found[1].decode() if found else ""


def _retry_after(response: Response) -> float:
    text = response.headers.get("retry-after", "").strip()
    if re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?", text):
        return float(text)
    until = _timestamp(text)
    return max(0.0, until - (date(response) or time.time())) if until else 0


@lru_cache(maxsize=64)
def _timestamp(text: str) -> float | None:
    try:
        return parsedate_to_datetime(text).timestamp()
    except (ValueError, OverflowError):
        return None


def _time(text: str) -> datetime:
    try:
        moment = datetime.fromisoformat(text.replace("Z", "+00:00"))
    except ValueError:
        moment = parse_timestamp(text)  # It knows more forms, and takes far longer.
    return (moment if moment.tzinfo else moment.replace(tzinfo=timezone.utc)).astimezone(
        timezone.utc
    )
