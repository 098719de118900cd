"""Call `coopmsr.register()` as soon as pyeclib has loaded.

This file is not imported. Its text is copied into a `.pth` file and runs at the start of every
interpreter, even after coopmsr is upgraded or removed. So it imports only `sys`, relies on nothing
of ours but `register`, and quotes its annotations.
"""

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class CoopMSRLoader:
    def __init__(self, loader: "Any") -> None:
        self.loader = loader

    def __getattr__(self, name: str) -> "Any":
        return getattr(self.loader, name)

    def exec_module(self, module: "Any") -> None:
        module.__loader__ = module.__spec__.loader = self.loader
        self.loader.exec_module(module)
        try:
            import coopmsr

            coopmsr.register()
        except Exception as error:
            # Not a warning: `-W error` would turn that into a failed import of pyeclib.
            try:  # noqa: SIM105
                sys.stderr.write(
                    f"coopmsr: the coop_msr types are unavailable: {error!r}. "
                    f"Reinstall coopmsr, or remove {__file__}\n"
                )
            except Exception:
                pass


class CoopMSRFinder:
    def find_spec(self, name: str, path: "Any" = None, target: "Any" = None) -> "Any":
        if name != "pyeclib.ec_iface":
            return None
        finders: list[Any] = sys.meta_path
        for finder in finders[finders.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is not None:
                spec.loader = CoopMSRLoader(spec.loader)
                return spec
        return None


# A virtual environment reads its `.pth` files twice.
if not any(type(finder).__name__ == "CoopMSRFinder" for finder in sys.meta_path):
    sys.meta_path.insert(0, CoopMSRFinder())
