"""`coopmsr serve` as a process, and clients for it."""

import atexit
import hashlib
import http.client
import os
import re
import socket
import ssl
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from functools import cache
from typing import NamedTuple

import boto3
import pytest
from botocore.auth import S3SigV4QueryAuth, SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials
from botocore.exceptions import ClientError

from tests.forking import Forker

ACCESS, SECRET = "backups", "change-this-secret"  # As in the manual.
_KEYS = {"COOPMSR_ACCESS_KEY": ACCESS, "COOPMSR_SECRET_KEY": SECRET}
_IMPORTS = "import sys, coopmsr_gateway, coopmsr_cli._main, coopmsr_s3._node.s3.bucket"
_WITH_CONSTANTS = f"""
{_IMPORTS}
for path, value in %r.items():
    module, name = ("coopmsr_gateway." + path).rsplit(".", 1)
    getattr(sys.modules[module], name)
    setattr(sys.modules[module], name, value)
coopmsr_cli._main.main()
"""


@cache
def forker():
    atexit.register((made := Forker(_IMPORTS)).close)
    return made


def run_serve(*options):
    """For one that does not start."""
    return forker().run(_WITH_CONSTANTS % {}, ["serve", *options], environment=_KEYS)


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def code(self):
        return (re.search(rb"<Code>(\w+)</Code>", self.body) or [b"", b""])[1].decode()


class _PathAsGiven(SigV4Auth):
    def _normalize_url_path(self, path):
        return path


def read_answer(file):
    """From a socket's file, where another answer may follow."""
    status = int(file.readline().split()[1])
    headers = http.client.parse_headers(file)
    return Answer(
        status, headers, file.read(0 if status == 204 else int(headers["Content-Length"]))
    )


@contextmanager
def refused(code):
    with pytest.raises(ClientError) as caught:
        yield caught
    assert caught.value.response["Error"]["Code"] == code


class Gateway:
    def __init__(self, config, log, *options, certificate=None, constants=None, forked=True):
        """`constants` has values for the package's own, by names such as `_wire._PIECE`. One that
        is `forked` starts sooner, and seems to take less memory than it would.
        """
        self.certificate, self._log = certificate, log
        options += ("--tls-cert", certificate) if certificate else ()
        arguments = ["serve", "--listen=127.0.0.1:0", *options, "--config", config]
        ours, theirs = os.pipe()
        with open(os.devnull) as nothing, open(theirs, "w") as output, log.open("w") as errors:
            program = _WITH_CONSTANTS % (constants or {})
            if forked:
                self.process = forker().start(program, arguments, [nothing, output, errors], _KEYS)
            else:
                command = [sys.executable, "-m", "coopmsr_cli", *arguments]
                streams = {"stdout": output, "stderr": errors}
                self.process = subprocess.Popen(command, env=os.environ | _KEYS, **streams)
        with open(ours) as output:
            self.endpoint = output.readline().rpartition(" ")[2].strip()
        assert self.endpoint, log.read_text()
        self.host = self.endpoint.partition("//")[2]
        self.s3 = self.client(retries={"total_max_attempts": 1})

    def close(self):
        self.process.kill()
        self.process.wait()
        assert "Traceback" not in self.log, self.log

    @property
    def log(self):
        return self._log.read_text()

    def wait_for_log(self, text, times=1):
        deadline = time.monotonic() + 60
        while self.log.count(text) < times:
            assert time.monotonic() < deadline, self.log
            time.sleep(0.02)

    def client(self, region="us-east-1", keys=(ACCESS, SECRET), **config):
        return boto3.client(
            "s3",
            region,
            endpoint_url=self.endpoint,
            aws_access_key_id=keys[0],
            aws_secret_access_key=keys[1],
            verify=self.certificate and str(self.certificate),
            config=Config(**config),
        )

    def put(self, key, data=b"", **options):
        return self.s3.put_object(Bucket="bucket", Key=key, Body=data, **options)

    def get(self, key, **options):
        return self.s3.get_object(Bucket="bucket", Key=key, **options)["Body"].read()

    def head(self, key, **options):
        return self.s3.head_object(Bucket="bucket", Key=key, **options)

    def sign(self, method, target, body=b"", headers=()):
        headers = {"X-Amz-Content-SHA256": hashlib.sha256(body).hexdigest(), **dict(headers)}
        request = AWSRequest(method, self.endpoint + target, headers)
        _PathAsGiven(Credentials(ACCESS, SECRET), "s3", "mars-1").add_auth(request)
        return dict(request.headers)

    def presign(self, method, target, headers=()):
        request = AWSRequest(method, self.endpoint + target, dict(headers))
        S3SigV4QueryAuth(Credentials(ACCESS, SECRET), "s3", "mars-1").add_auth(request)
        return request.url.removeprefix(self.endpoint)

    def connect(self):
        connection = http.client.HTTPConnection(self.host, timeout=120)
        if self.certificate:
            connection.sock = self.open_socket()
        return closing(connection)

    def open_socket(self, *, handshake=True):
        host, port = self.host.split(":")
        client = socket.create_connection((host, port), timeout=120)
        if not (self.certificate and handshake):
            return client
        context = ssl.create_default_context(cafile=self.certificate)
        return context.wrap_socket(client, server_hostname=host)

    def head_of(self, method, target, body=b"", headers=()):
        """Signed, for a socket."""
        headers = {"Host": self.host, **self.sign(method, target, body, headers)}
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        return f"{method} {target} HTTP/1.1\r\n{lines}\r\n".encode()

    def send(self, method, target, body=b"", headers=(), *, signed=True):
        headers = self.sign(method, target, body, headers) if signed else dict(headers)
        with self.connect() as connection:
            connection.request(method, target, body, headers)
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read())
