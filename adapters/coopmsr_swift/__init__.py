"""coopmsr in OpenStack Swift: the start-up hook and the reconstructor.

Both are used through commands (`coopmsr swift`, `coopmsr-swift-reconstructor`), so this package
has no Python API.
"""

__all__: list[str] = []
