"""Frees an object's space, also in a bucket that keeps versions."""

import re
import threading
from collections.abc import Mapping
from contextlib import suppress

from coopmsr_s3._errors import Retained
from coopmsr_s3._node.bucket import AttemptFailed, Watch
from coopmsr_s3._node.s3 import answers
from coopmsr_s3._node.s3.client import Client
from coopmsr_s3._node.s3.refusals import Refusal

# Without it, Google lists generations in a form of its own. Other servers ignore it.
_S3_VERSION_IDS = {"x-amz-interop-list-objects-format": "enabled"}
_MOST_BLIND_DELETIONS = 3


class VersionDeleter:
    def __init__(self, client: Client, prefix: str) -> None:
        self._client = client
        self._prefix = prefix
        self._keeps_versions: bool | None = None
        self._blind_deletions = 0
        """Made without knowing whether versions are kept. After a few, we stop asking."""
        self._asking = threading.Lock()

    def delete(self, path: str, watch: Watch) -> None:
        """Where versions are kept, a plain DELETE would only hide the object."""
        with self._asking:
            if self._keeps_versions is None and self._blind_deletions < _MOST_BLIND_DELETIONS:
                self._keeps_versions = self._ask_if_versions_are_kept(path, watch)
        if self._keeps_versions and self._delete_versions(path, watch):
            return
        try:
            response = self._client.call("DELETE", path, watch)[0]
        except Refusal as refusal:
            if refusal.code == "NoSuchKey":
                return
            raise
        if self._keeps_versions or response.headers.get("x-amz-delete-marker") == "true":
            self._keeps_versions = True
            if not self._delete_versions(path, watch):
                raise Retained(
                    "keeps versions and will not list them, so what is deleted only gets hidden. "
                    "Allow s3:ListBucketVersions, or expire old versions with a lifecycle rule"
                )
        elif self._keeps_versions is None:
            self._blind_deletions += 1

    def _ask_if_versions_are_kept(self, path: str, watch: Watch) -> bool | None:
        """A DELETE shows it too, but not on Google, which has no delete markers."""
        with suppress(AttemptFailed):
            settings = self._client.call("GET", None, watch, {"versioning": ""})[1]
            return bool(re.search(b">(Enabled|Suspended)</Status", settings))
        with suppress(AttemptFailed):
            if versions := self._list_versions(path, watch):
                return any(version not in ("null", "") for version in versions)
        return None

    def _list_versions(self, path: str, watch: Watch) -> list[str]:
        name = self._prefix + path
        found: list[str] = []
        marker: Mapping[str, str] | None = {}
        while marker is not None:
            query = {"versions": "", "encoding-type": "url", "prefix": name, **marker}
            page = self._client.call("GET", None, watch, query, headers=_S3_VERSION_IDS)[1]
            versions, marker = answers.versions(page, name)
            found += versions
        return found

    def _delete_versions(self, path: str, watch: Watch) -> bool:
        """Oldest first, so the object stays listed until all of it is gone. False if refused."""
        try:
            versions = self._list_versions(path, watch)
        except Refusal as refusal:
            if refusal.trouble.lasts:
                return False
            raise
        for version in reversed(versions):
            try:
                self._client.call("DELETE", path, watch, {"versionId": version})
            except Refusal as refusal:
                if not refusal.trouble.lasts:
                    raise
                if refusal.status != 404:
                    raise Retained(
                        f"keeps versions, and answered {refusal.status} to deleting one. Wait for "
                        "its Object Lock to end, or allow s3:DeleteObjectVersion"
                    ) from None
        return True
