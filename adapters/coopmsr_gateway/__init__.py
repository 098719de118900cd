"""An S3 server in front of a store. See docs/gateway.md."""

from coopmsr_gateway._server import serve

__all__ = ["serve"]
