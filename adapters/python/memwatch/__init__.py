"""Watches Python values when the program runs under memwatch. Otherwise the same code runs unwatched.

total = memwatch.watch(0, "total")
total += 5
memwatch.watch(numpy_array, "weights")
"""

from typing import Any

from ._api import Options, library
from ._watches import InPlace, Number, Text, Watch

__all__ = ["Options", "Watch", "is_active", "watch"]


def is_active() -> bool:
    """Whether this process runs under memwatch."""
    return library() is not None


def watch(target: object, name: str | None = None, **options: Any) -> Watch[Any]:
    """Logs each write to `target`, with its Python line. `options` are those of `Options`.

    A number, str or bytes is copied to a watched page, so use the result in its place. Anything with a
    buffer is watched where it lies, until the result is closed.
    """
    name, chosen = name or type(target).__name__, Options(**options)
    if isinstance(target, (str, bytes)):
        return Text(target, name, chosen)
    if isinstance(target, (int, float, complex)):
        return Number(target, name, chosen)
    return InPlace(target, name, chosen)
