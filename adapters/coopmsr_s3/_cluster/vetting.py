"""Decides which workers are fit for a job, so that one bad worker spoils no stripe."""

from collections.abc import Collection
from typing import Any

from coopmsr import __version__
from coopmsr_s3._catalog.members.attendance import name_nodes
from coopmsr_s3._cluster import worker
from coopmsr_s3._errors import ConfigError, StoreError, UnavailableError
from coopmsr_s3._reports import Problem, ProblemLog


class Vetting:
    """A worker is fit if it runs this version, and no other worker reaches more nodes."""

    def __init__(self, client: Any, setup: worker.JobSetup, log: ProblemLog) -> None:
        self._client = client
        self._setup = setup
        self._log = log
        self._unreachable: dict[str, dict[int, str]] = {}
        self._faults: dict[str, StoreError] = {}

    def fit_among(self, names: dict[str, str]) -> list[str]:
        """`names` has each live worker's name by its address. Raises if none of them is fit."""
        if new := names.keys() - self._unreachable.keys() - self._faults.keys():
            self._examine(new)
        known = {at: self._unreachable[at] for at in names if at in self._unreachable}
        spare = len(self._setup.reachable) - self._setup.config.code.k
        allowed = min([max(0, spare), *map(len, known.values())])
        faults = {at: self._faults[at] for at in names if at in self._faults}
        for address, nodes in known.items():
            if len(nodes) > allowed:
                index, cause = min(nodes.items())
                text = f"cannot use {name_nodes(nodes)}. For it, node {index} {cause}"
                faults[address] = UnavailableError(text)
        for address, fault in faults.items():
            complaint = f"worker {names[address]!r} at {address} {fault}"
            if len(faults) == len(names):
                raise type(fault)(complaint)
            self._log.add(Problem("warning", f"{complaint}. The other workers take its share"))
        return [address for address in known if address not in faults]

    def _examine(self, addresses: Collection[str]) -> None:
        """One that does not answer stays unknown, and is asked again."""
        lacking = ConfigError(f"lacks coopmsr {__version__}. Install it there")
        versions = self._ask(addresses, worker.version)
        for address, found in versions.items():
            if isinstance(found, str | ImportError | AttributeError) and found != __version__:
                self._faults[address] = lacking
        current = [address for address, found in versions.items() if found == __version__]
        for address, found in self._ask(current, worker.unreachable_nodes, self._setup).items():
            if isinstance(found, dict):
                self._unreachable[address] = found
            elif isinstance(found, ImportError | AttributeError):
                self._faults[address] = lacking
            elif isinstance(found, StoreError):
                self._faults[address] = found

    def _ask(self, addresses: Collection[str], *call: Any) -> dict[str, Any]:
        if not addresses:
            return {}
        return dict(self._client.run(*call, workers=list(addresses), on_error="return"))
