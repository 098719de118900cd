import sys

from setuptools import setup

# One wheel serves 3.11 and later. 3.10 needs its own: see plugin/coopmsr/_binding.h.
wheel = {"py_limited_api": "cp311"} if sys.version_info >= (3, 11) else {}
setup(cffi_modules=["plugin/csrc/build.py:builder"], options={"bdist_wheel": wheel})
