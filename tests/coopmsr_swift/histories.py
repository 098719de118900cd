"""Random histories on a real cluster, which leave a reconstructor something to do."""

import random
import shutil
import time
from contextlib import ExitStack
from importlib.metadata import version

from tests.conformance.cases import sample
from tests.coopmsr_swift.cluster import DEVICES, ec_policy, unmounted
from tests.coopmsr_swift.disks import read_disks, restore_disks

SEGMENT = 1 << 18
SHAPES = {
    "wide": (8, 4, "coop_msr"),
    "meshed": (8, 4, "coop_msr_mesh"),
    "narrow": (4, 3, "coop_msr"),
}
POLICIES = {name: ec_policy(*shape, SEGMENT) for name, shape in SHAPES.items()}

_SIZES = [0, 3000, SEGMENT, SEGMENT + 1, 2 * SEGMENT + 70_001, 3 * SEGMENT]
_NAMES = ["plain", "é ☃", "a/b %41?#", "日本語", "tab\tand\nline"]
_VALUES = ["blue", "grün ☃", "a: b, c", "Å to à la"]
_HEADERS = ["X-Object-Meta-Colour", "X-Object-Meta-B", "Content-Disposition"]
if version("swift") >= "2.38":  # 2.30's own reconstructor cannot rebuild such an object
    _HEADERS.append("X-Object-Meta-Voilà")


class History:
    """Writes to a few objects while some disks are away, and then loses archives.

    The disks that miss a PUT, and those that are lost, are together at most m. Any may miss the
    rest, so nodes disagree on metadata and on what is deleted.
    """

    def __init__(self, cluster, seed):
        self._cluster = cluster
        self._random = random.Random(seed)
        self._policy = self._random.choice(sorted(SHAPES))
        _, m, _ = SHAPES[self._policy]
        self._last_expiry = 0
        self.story = []

        # Most choices are among the primaries of the first object.
        self._paths = [f"{self._policy}/{name}" for name in self._random.sample(_NAMES, 3)]
        archives = cluster.put(self._paths[0], sample(3 * SEGMENT), self._headers())
        self._primaries = [archive.device for archive in archives]
        sick = self._random.sample(self._primaries, m)
        lost = self._random.randint(1, 3)
        self._lost, self._flaky = sick[:lost], sick[lost:]
        for path in self._paths[1:]:
            self._put(path)
        steps = [self._put, self._post, self._delete, self._fail_to_commit, self._expire]
        for step in self._random.choices(steps, [3, 6, 1, 1, 1], k=self._random.randint(3, 9)):
            step(self._random.choice(self._paths))
        self._lose()
        time.sleep(max(self._last_expiry - time.time(), 0))

    def _put(self, path):
        size = self._random.choice(_SIZES)
        data = sample(size, seed=self._random.randrange(3))
        # At 8+4 there are two handoffs, and a PUT needs k + 1 nodes.
        self._request("PUT", path, data, self._headers(), self._some(self._flaky, 2))
        for place in self._some(sorted(read_disks(self._cluster)), 3):
            directory = self._cluster.devices / place
            for file in directory.glob("*#d.data"):
                self.story.append(f"{place} misses the commit")
                file.rename(str(file).replace("#d.data", ".data"))
            (directory.parents[1] / "hashes.pkl").unlink(missing_ok=True)

    def _fail_to_commit(self, path):
        """The new archives lie beside the old, and none is durable."""
        before = read_disks(self._cluster)
        self._request("PUT", path, sample(SEGMENT, seed=9), self._headers(), [])
        self.story.append("which no node commits")
        restore_disks(
            self._cluster,
            {
                place: before.get(place, {})
                | {
                    name.replace("#d.data", ".data"): file
                    for name, file in files.items()
                    if name not in before.get(place, {})
                }
                for place, files in read_disks(self._cluster).items()
            },
        )

    def _post(self, path):
        self._request("POST", path, None, self._headers(), self._some(self._primaries, 2))

    def _delete(self, path):
        self._request("DELETE", path, None, {}, self._some(self._primaries, 3))

    def _expire(self, path):
        """Its time comes. Then the expirer may or may not have been there."""
        self._last_expiry = int(time.time()) + 2
        headers = {"X-Delete-At": str(self._last_expiry)}
        if self._random.random() < 0.5:
            self._request("POST", path, None, headers, self._some(self._primaries, 2))
        else:
            self._request("PUT", path, sample(SEGMENT), headers, [])
        if self._random.random() < 0.5:
            headers = {"X-If-Delete-At": str(self._last_expiry)}
            self._request("DELETE", path, None, headers, self._some(self._primaries, 3))

    def _lose(self):
        self.story.append(f"lose {self._lost}")
        for device in self._lost:
            for directory in (self._cluster.devices / device).glob("objects*"):
                shutil.rmtree(directory)
        if self._random.random() < 0.25:
            self.story.append(f"{self._lost[0]} stays unmounted")
            shutil.rmtree(self._cluster.devices / self._lost[0])

    def _request(self, method, path, body, headers, away):
        with ExitStack() as stack:
            for device in away:
                stack.enter_context(unmounted(self._cluster.devices / device))
            status, _ = self._cluster.request(method, path, body, headers)
            self._cluster.wait_until_idle()
        assert status < 500 or method != "PUT", self.story
        size = "" if body is None else len(body)
        self.story.append(f"{method} {path!a} {size} {headers} without {away}: {status}")

    def _headers(self):
        headers = {
            name.encode(): self._random.choice(_VALUES).encode() for name in self._some(_HEADERS, 3)
        }
        if self._random.random() < 0.4:
            headers["Content-Type"] = self._random.choice(["text/plain", "a/b; c=é".encode()])
        if self._random.random() < 0.3:
            headers["X-Delete-After"] = self._random.choice(["1800", "999999"])
        return headers

    def _some(self, things, most):
        return self._random.sample(things, self._random.randint(0, min(most, len(things))))

    def order_of_devices(self):
        return self._random.sample(DEVICES, len(DEVICES))
