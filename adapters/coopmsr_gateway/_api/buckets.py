"""Operations on buckets."""

from itertools import islice

from coopmsr_gateway._api.call import OWNER, Call, Reply, xml_reply
from coopmsr_gateway._api.catalog import is_bucket_name, no_such_bucket
from coopmsr_gateway._api.listing import MAX_PAGE, read_token, write_token
from coopmsr_gateway._protocol.errors import S3Error, not_implemented


def list_buckets(call: Call) -> Reply:
    request = call.request
    prefix, limit = request.query.get("prefix", ""), request.number("max-buckets", 0) or None
    after = read_token(request.query.get("continuation-token", ""))
    entries = call.catalog.entries("", "/", after, MAX_PAGE)
    buckets = (e for e in entries if e.is_folder and is_bucket_name(e.name[:-1]))
    found = list(islice((e for e in buckets if e.name.startswith(prefix)), limit and limit + 1))
    shown = found[:limit]
    listed = [("Bucket", [("Name", e.name[:-1]), ("CreationDate", e.info.modified)]) for e in shown]
    token = write_token(shown[-1].name) if len(shown) < len(found) else None
    fields = [("Owner", OWNER), ("Buckets", listed), ("ContinuationToken", token)]
    return xml_reply("ListAllMyBucketsResult", [*fields, ("Prefix", prefix or None)])


def create_bucket(call: Call) -> Reply:
    bucket = call.request.bucket
    if not is_bucket_name(bucket):
        raise S3Error(
            "InvalidBucketName",
            "A bucket's name has 3 to 63 lower-case letters, digits, dots and hyphens.",
        )
    settings = call.read_xml("CreateBucketConfiguration")
    for setting in () if settings is None else settings:
        if setting.tag != "LocationConstraint":  # Every region is this one.
            raise not_implemented(f"the bucket setting {setting.tag}")
    call.catalog.create(bucket)
    return Reply(headers={"Location": f"/{bucket}"})


def head_bucket(call: Call) -> Reply:
    call.catalog.require(call.request.bucket)
    return Reply(headers={"x-amz-bucket-region": "us-east-1"})


def get_bucket_location(call: Call) -> Reply:
    call.catalog.require(call.request.bucket)
    return xml_reply("LocationConstraint", "")


def get_bucket_versioning(call: Call) -> Reply:
    call.catalog.require(call.request.bucket)
    return xml_reply("VersioningConfiguration", "")


def delete_bucket(call: Call) -> Reply:
    bucket = call.request.bucket
    if not is_bucket_name(bucket):
        raise no_such_bucket()
    call.catalog.delete(bucket)
    return Reply(204)
