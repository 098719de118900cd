"""Teach pyeclib our `ec_type` names, for which it has no entry point."""

import enum
import functools
from collections.abc import Callable
from typing import Any


class ECType(enum.Enum):
    """Stands in for pyeclib's enum, which cannot be extended. The values are driver classes.

    They are named and not imported, because importing the driver is one way to get here: it
    imports pyeclib, and then the start-up hook calls `register`.
    """

    coop_msr = "coopmsr.driver.CoopMSRDriver"
    coop_msr_paper = "coopmsr._explicit_drivers.PaperDriver"
    coop_msr_cover = "coopmsr._explicit_drivers.CoverDriver"
    coop_msr_compact = "coopmsr._explicit_drivers.CompactDriver"
    coop_msr_mesh = "coopmsr._explicit_drivers.MeshDriver"


def register() -> None:
    """Add `coop_msr`, and `coop_msr_paper`, `_cover`, `_compact` and `_mesh`, to pyeclib.

    Afterwards `ECDriver(k=8, m=4, ec_type="coop_msr")` works, also in modules that imported
    pyeclib earlier. The built-in types are left alone, and a second call changes nothing.
    """
    try:
        from pyeclib import ec_iface
    except ModuleNotFoundError as error:
        if error.name != "pyeclib":
            raise
        raise ModuleNotFoundError(
            "coopmsr.register() needs pyeclib: pip install 'coopmsr[pyeclib]'", name="pyeclib"
        ) from None

    # The class and the lists change in place, since Swift binds them by `from ... import`.
    _wrap_once(ec_iface.ECDriver, "__init__", _accepting_our_types)
    _wrap_once(ec_iface, "check_backend_available", _knowing_our_types)
    for names in (ec_iface.ALL_EC_TYPES, ec_iface.VALID_EC_TYPES):
        names.extend(name for name in ECType.__members__ if name not in names)


def _wrap_once(owner: object, name: str, wrap: Callable[[Any], Callable[..., Any]]) -> None:
    original = getattr(owner, name)
    if not hasattr(original, "_coopmsr"):
        wrapper = functools.wraps(original)(wrap(original))
        wrapper.__dict__["_coopmsr"] = True
        setattr(owner, name, wrapper)


def _accepting_our_types(initialize: Callable[..., None]) -> Callable[..., None]:
    def __init__(self: Any, *args: Any, **options: Any) -> None:
        name = options.get("ec_type")
        if not (isinstance(name, str) and name in ECType.__members__):
            initialize(self, *args, **options)
            return
        ec_type = ECType[name]
        del options["ec_type"]
        initialize(self, *args, **options | {"library_import_str": ec_type.value})
        self.ec_type = ec_type

    return __init__


def _knowing_our_types(is_available: Callable[[str], bool]) -> Callable[[str], bool]:
    def check_backend_available(backend_name: str) -> bool:
        return backend_name in ECType.__members__ or is_available(backend_name)

    return check_backend_available
