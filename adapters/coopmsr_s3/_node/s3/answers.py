"""Reads what S3 servers answer. Nothing in it is trusted."""

import re
import time
from datetime import datetime, timezone
from email.utils import parsedate_to_datetime
from functools import lru_cache
from urllib.parse import unquote_plus
from xml.etree import ElementTree

from botocore.utils import parse_timestamp

from coopmsr_s3._node.bucket import AttemptFailed, ListedObject, Page, Span, Trouble
from coopmsr_s3._node.http.response import NOT_S3, Response

NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/"

_ARCHIVE_CLASSES = ("GLACIER", "DEEP_ARCHIVE")
_CONTENT_RANGE = re.compile(r"bytes (\d{1,20})-(\d{1,20})/(\d{1,20}|\*)")


def date(response: Response) -> float | None:
    return timestamp(response.headers.get("date", ""))


def is_from_seaweed(response: Response) -> bool:
    return response.headers.get("server", "").startswith("SeaweedFS")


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


def entries(content: bytes, prefix_length: int) -> tuple[list[str], bool]:
    """The files and folders of a listing with a delimiter, in order, and whether more follow."""
    try:
        fields, items = _listing(content, "Contents", "CommonPrefixes")
        paths = sorted(item["Key" if "Key" in item else "Prefix"] for item in items)
        return [path[prefix_length:] for path in paths], _is_truncated(fields)
    except (KeyError, ValueError, ElementTree.ParseError):
        raise AttemptFailed(Trouble.BROKEN, NOT_S3) from None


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
            field = "Prefix" if "Prefix" in item else "Key"
            item[field] = unquote_plus(item[field])
    return fields, items


def _is_truncated(fields: dict[str, str]) -> bool:
    # Required, so that a page that is not a listing cannot pass for an empty one.
    return {"true": True, "false": False}[fields["IsTruncated"].strip().lower()]


@lru_cache(maxsize=64)
def timestamp(text: str) -> float | None:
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
