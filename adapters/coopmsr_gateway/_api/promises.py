"""The headers that an operation must honour or refuse, since a client relies on their effect.

All others are ignored, so that a header which a newer client adds does not lock that client out.
"""

from coopmsr_gateway._protocol.conditions import CONDITIONS

_NAMES = {
    *CONDITIONS,
    "content-range",
    "x-amz-acl",
    "x-amz-bucket-namespace",
    "x-amz-expected-bucket-owner",
    "x-amz-mp-object-size",
    "x-amz-object-ownership",
    "x-amz-source-expected-bucket-owner",
    "x-amz-storage-class",
    "x-amz-tagging",
    "x-amz-website-redirect-location",
    "x-amz-write-offset-bytes",
}
_FAMILIES = (
    "x-amz-bucket-object-lock-",
    "x-amz-checksum-",
    "x-amz-copy-source",
    "x-amz-grant-",
    "x-amz-if-",
    "x-amz-object-if-",
    "x-amz-object-lock-",
    "x-amz-rename-source",
    "x-amz-server-side-encryption",
)
_ALREADY_SO = {
    "x-amz-acl": ("", "private", "bucket-owner-full-control", "bucket-owner-read"),
    "x-amz-bucket-namespace": ("global",),
    "x-amz-bucket-object-lock-enabled": ("false",),
    "x-amz-checksum-type": ("full_object",),
    "x-amz-object-lock-event-hold": ("off",),
    "x-amz-object-lock-legal-hold": ("off",),
    "x-amz-object-ownership": ("bucketownerenforced",),
    "x-amz-server-side-encryption-bucket-key-enabled": ("false",),
    "x-amz-storage-class": ("", "standard"),
    "x-amz-tagging": ("",),
}


def is_a_promise(name: str, value: str) -> bool:
    """A value that asks for what holds anyway is none."""
    if name == "x-amz-checksum-mode" or value.lower() in _ALREADY_SO.get(name, ()):
        return False
    return name in _NAMES or name.startswith(_FAMILIES)
