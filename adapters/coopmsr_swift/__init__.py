"""coopmsr in OpenStack Swift: the start-up hook, the object servers' filter and the reconstructor.

They are used through commands and Swift's config files, so this package has no Python API.
"""

__all__: list[str] = []
