"""Builds the extension. Without a compiler the package still installs, and says what it lacks."""

from setuptools import Extension, setup  # type: ignore[import-untyped, unused-ignore]

setup(
    ext_modules=[Extension("memwatch._origin", ["memwatch/_origin.c"], optional=True)]
)
