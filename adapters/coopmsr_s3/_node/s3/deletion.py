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


class Deleter:
    def __init__(self, client: Client, prefix: str) -> None:
        self._client = client
        self._prefix = prefix
        self._keeps_versions: bool | None = None
        self._asking = threading.Lock()

    def delete(self, path: str, watch: Watch) -> None:
        """Where versions are kept, a plain DELETE would only hide the object."""
        with self._asking:
            if self._keeps_versions is None:
                self._keeps_versions = False  # If the server will not say, a DELETE shows it.
                with suppress(AttemptFailed):
                    settings = self._client.call("GET", None, watch, {"versioning": ""})[1]
                    self._keeps_versions = bool(
                        re.search(b">(Enabled|Suspended)</Status", settings)
                    )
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

    def _delete_versions(self, path: str, watch: Watch) -> bool:
        """Oldest first, so the object stays listed until all of it is gone. False if refused."""
        name = self._prefix + path
        found: list[str] = []
        marker: Mapping[str, str] | None = {}
        try:
            while marker is not None:
                query = {"versions": "", "encoding-type": "url", "prefix": name, **marker}
                versions, marker = answers.versions(
                    self._client.call("GET", None, watch, query)[1], name
                )
                found += versions
        except Refusal as refusal:
            if refusal.trouble.lasts:
                return False
            raise
        for version in reversed(found):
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
