from contextlib import ExitStack, closing
from itertools import count

import pytest

from tests.coopmsr_gateway.gateway import Gateway
from tests.coopmsr_s3.conftest import new_site, server, surroundings  # noqa: F401
from tests.coopmsr_s3.node.test_connection import self_signed


@pytest.fixture
def site(new_site):  # noqa: F811
    return new_site(k=3, m=2, construction="auto", stripe_size="4MiB")


@pytest.fixture
def new_gateway(site, tmp_path, monkeypatch):
    """Makes gateways to `site`, which has the bucket `bucket`."""
    for name in ("REQUESTS_CA_BUNDLE", "SSL_CERT_FILE"):
        monkeypatch.delenv(name, raising=False)
    site.put("bucket/", b"")
    config, numbers = site.save_config(tmp_path / "store.toml"), count()
    with ExitStack() as stack:

        def make(*options, tls=False, constants=None):
            certificate = self_signed(tmp_path / "gateway.pem") if tls else None
            log = tmp_path / f"gateway-{next(numbers)}.log"
            return stack.enter_context(
                closing(
                    Gateway(config, log, *options, certificate=certificate, constants=constants)
                )
            )

        yield make


@pytest.fixture
def gateway(new_gateway):
    return new_gateway()


@pytest.fixture(params=["http", "tls"])
def either_gateway(new_gateway, request):
    return new_gateway(tls=request.param == "tls")
