"""Calls that take long are kept alive, where clients expect that of S3."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from xml.etree import ElementTree

import pytest

from tests.coopmsr_gateway.api.test_multipart import begin, send
from tests.coopmsr_gateway.gateway import refused
from tests.coopmsr_s3 import proxy as faults

pytestmark = pytest.mark.s3

COPY = {"x-amz-copy-source": "bucket/source"}


@pytest.fixture
def gateway(new_gateway, site):
    site.put("bucket/source", b"text")
    return new_gateway(constants={"_wire._KEEP_ALIVE_SECONDS": 0.05})


@contextmanager
def stalled_nodes(site):
    gate = faults.Gate()
    site.proxy.fail(gate)
    try:
        yield
    finally:
        gate.open()


def test_boto3_outwaits_its_timeout_and_each_call_runs_once(gateway, site):
    site.put("bucket/doomed", b"")
    open_upload, full_upload = begin(gateway, "open"), begin(gateway, "joined")
    parts = {"Parts": [send(gateway, full_upload, 1, b"part")]}
    s3 = gateway.client(read_timeout=2, retries={"total_max_attempts": 1})
    source, doomed = {"CopySource": "bucket/source"}, [{"Key": "doomed"}]
    with ThreadPoolExecutor(4) as threads, stalled_nodes(site):
        copy = threads.submit(s3.copy_object, Bucket="bucket", Key="copy", **source)
        part = threads.submit(s3.upload_part_copy, **open_upload, PartNumber=1, **source)
        joined = threads.submit(s3.complete_multipart_upload, **full_upload, MultipartUpload=parts)
        deleted = threads.submit(s3.delete_objects, Bucket="bucket", Delete={"Objects": doomed})
        time.sleep(2.5)
    etag = gateway.head("source")["ETag"]
    assert copy.result()["CopyObjectResult"]["ETag"] == etag
    assert part.result()["CopyPartResult"]["ETag"] == etag
    assert joined.result()["ETag"] == gateway.head("joined")["ETag"]
    assert deleted.result()["Deleted"] == doomed
    assert site.listing() == ["bucket/", "bucket/copy", "bucket/joined", "bucket/source"]


def test_a_late_error_is_in_the_body_and_the_connection_lasts(gateway, site):
    with gateway.connect() as connection:
        for source, root in [("absent", "Error"), ("source", "CopyObjectResult")]:
            headers = gateway.sign(
                "PUT", "/bucket/a", b"", {"x-amz-copy-source": f"bucket/{source}"}
            )
            with stalled_nodes(site):
                connection.request("PUT", "/bucket/a", b"", headers)
                response = connection.getresponse()
                start = response.read(50)
            assert (response.status, response.will_close, start[-2:]) == (200, False, b"  ")
            assert ElementTree.fromstring(start + response.read()).tag.endswith(root)
    gateway.wait_for_log("CopyObject 404")

    site.proxy.fail(faults.after(lambda: time.sleep(0.1)))
    with refused("NoSuchKey") as caught:
        gateway.s3.copy_object(Bucket="bucket", Key="a", CopySource="bucket/absent")
    assert caught.value.response["Error"]["LastModified"] == "never"  # Only this stops minio-go.
    assert gateway.send("GET", "/absent").status == 404


def test_a_copy_ends_well_for_http_1_0_and_for_a_client_that_has_left(gateway, site):
    head = gateway.head_of("PUT", "/bucket/a", b"", {**COPY, "Connection": "keep-alive"})
    with gateway.open_socket() as old, old.makefile("rb") as file:
        with stalled_nodes(site), gateway.open_socket() as leaving:
            old.sendall(head.replace(b"HTTP/1.1", b"HTTP/1.0"))
            leaving.sendall(gateway.head_of("PUT", "/bucket/b", b"", COPY))
            assert b" 200 " in file.readline() and leaving.recv(1)
        old.settimeout(30)
        assert file.read().endswith(b"</CopyObjectResult>")
    gateway.wait_for_log("CopyObject 200", 2)
    assert gateway.get("a") == gateway.get("b") == b"text"
