"""Watches of memory that stays where it is, and of values that get a page of their own."""

import ctypes
import mmap
import operator
import struct
import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from . import _api
from ._api import Options

T = TypeVar("T")
W = TypeVar("W", bound="Watch[Any]")

# The watches of buffers, which last although the caller drops their handles.
OPEN: set["Watch[Any]"] = set()


class Watch(Generic[T]):
    """`value` is what is watched. Other attributes, items and operators are passed on to it."""

    def __init__(self, name: str, options: Options) -> None:
        self._name, self._options = name, options
        self._id: str | None = None
        self._end: Callable[[], object] = lambda: None

    @property
    def variable_id(self) -> str | None:
        """As in the log; None if nothing is watched."""
        return self._id

    @property
    def value(self) -> T:
        return self._get()

    @value.setter
    def value(self, value: T) -> None:
        self._set(value)

    def _get(self) -> T:
        raise NotImplementedError

    def _set(self, value: T) -> None:
        raise NotImplementedError

    def _start(self, address: int, size: int, element: str, memory: object) -> None:
        self._id = _api.register(address, size, self._name, element, self._options)
        if self._id:
            # The memory must outlive the watch.
            self._end = weakref.finalize(
                self, lambda known, _: _api.unregister(known), self._id, memory
            )

    def close(self) -> None:
        """Ends the watch. The value can still be used."""
        self._end()
        self._id = None
        OPEN.discard(self)

    def __enter__(self: W) -> W:  # noqa: PYI019 (Self needs Python 3.11)
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") and not name.startswith("__array"):
            raise AttributeError(name)
        return getattr(self.value, name)

    def __setattr__(self, name: str, value: object) -> None:
        if name.startswith("_") or name == "value":
            super().__setattr__(name, value)
        else:
            setattr(self.value, name, value)

    def __repr__(self) -> str:
        return f"watch({self.value!r})"

    __hash__ = object.__hash__


def _plain(value: Any) -> Any:
    return value.value if isinstance(value, Watch) else value


def _pass_on_operators() -> None:
    def forward(name: str, function: Callable[..., Any]) -> None:
        setattr(
            Watch,
            f"__{name}__",
            lambda self, *more: function(self.value, *map(_plain, more)),
        )

    def binary(name: str) -> None:
        function, in_place = (
            getattr(operator, f"__{name}__"),
            getattr(operator, f"__i{name}__"),
        )

        def update(self: Watch[Any], other: object) -> Watch[Any]:
            self.value = in_place(self.value, _plain(other))
            return self

        forward(name, function)
        setattr(Watch, f"__r{name}__", lambda self, other: function(other, self.value))
        setattr(Watch, f"__i{name}__", update)

    for name in (
        "add",
        "sub",
        "mul",
        "matmul",
        "truediv",
        "floordiv",
        "mod",
        "pow",
        "and",
        "or",
        "xor",
        "lshift",
        "rshift",
    ):
        binary(name)
    for name in (
        "eq",
        "ne",
        "lt",
        "le",
        "gt",
        "ge",
        "neg",
        "pos",
        "abs",
        "invert",
        "index",
        "contains",
        "getitem",
        "setitem",
    ):
        forward(name, getattr(operator, f"__{name}__"))
    builtins: list[Callable[..., Any]] = [
        bool,
        int,
        float,
        complex,
        str,
        bytes,
        len,
        iter,
        format,
        round,
    ]
    for function in builtins:
        forward(function.__name__, function)


_pass_on_operators()


def _address_of(buffer: memoryview | mmap.mmap) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(buffer))


class Number(Watch[Any]):
    """A bool, a 64-bit integer, a float or a complex number."""

    def __init__(self, value: complex, name: str, options: Options) -> None:
        super().__init__(name, options)
        kinds = {bool: "?", int: "q", float: "d", complex: "dd"}
        self._format = next(
            code for kind, code in kinds.items() if isinstance(value, kind)
        )
        self._page = mmap.mmap(-1, mmap.PAGESIZE, mmap.MAP_PRIVATE)
        self._items: Any = memoryview(self._page).cast(self._format[0])  # type: ignore[call-overload]
        self._set(value)
        self._start(
            _address_of(self._page),
            struct.calcsize(self._format),
            self._format[0],
            self._page,
        )

    def _get(self) -> Any:
        return complex(*self._items[:2]) if self._format == "dd" else self._items[0]

    def _set(self, value: Any) -> None:
        # Through ctypes, since memcpy may store the same bytes twice.
        kinds: dict[str, Any] = {
            "?": ctypes.c_bool,
            "q": ctypes.c_int64,
            "d": ctypes.c_double,
            "dd": ctypes.c_double,
        }
        value = _plain(value)
        if self._format == "q" and not -(1 << 63) <= operator.index(value) < 1 << 63:
            raise OverflowError(
                f"a watched int has 64 bits, which {value} does not fit"
            )
        parts = (
            [complex(value).real, complex(value).imag]
            if self._format == "dd"
            else [value]
        )
        for index, part in enumerate(parts):
            kinds[self._format].from_buffer(self._page, 8 * index).value = part


class Text(Watch[Any]):
    """A str, in UTF-8, or bytes. One that outgrows its room moves, and gets a new variable_id."""

    def __init__(self, value: str | bytes, name: str, options: Options) -> None:
        super().__init__(name, options)
        self._is_str = isinstance(value, str)
        self._move(self._encode(value))

    def _encode(self, value: Any) -> bytes:
        if self._is_str and not isinstance(value, str):
            raise TypeError(f"a watched str cannot become {type(value).__name__}")
        return (
            value.encode(errors="surrogatepass")
            if self._is_str
            else memoryview(value).tobytes()
        )

    def _move(self, data: bytes, room: int = 0) -> None:
        self._page = mmap.mmap(-1, max(64, room, 2 * len(data)), mmap.MAP_PRIVATE)
        self._page[: len(data)], self._len = data, len(data)
        self._end()
        if not room or self._id:
            self._start(
                _address_of(self._page),
                len(self._page),
                "c" if self._is_str else "",
                self._page,
            )

    def _get(self) -> Any:
        data = self._page[: self._len]
        return data.decode(errors="surrogatepass") if self._is_str else data

    def _set(self, value: Any) -> None:
        data = self._encode(_plain(value))
        if len(data) >= len(self._page):
            self._move(self._page[: self._len], 2 * len(data))
        end = max(self._len, len(data))
        self._page[:end], self._len = data.ljust(end, b"\0"), len(data)


class InPlace(Watch[T]):
    """A buffer or a ctypes object. It cannot be resized while it is watched."""

    def __init__(self, target: Any, name: str, options: Options) -> None:
        super().__init__(name, options)
        self._target = target
        try:
            view = memoryview(target)
        except TypeError:
            raise TypeError(
                f"cannot watch a {type(target).__name__}; expected a number, str, bytes, or an object with a buffer"
            ) from None
        if not view.contiguous:
            raise ValueError(f"{name} has gaps; watch the array that it is a view of")
        element = view.format.lstrip("@<=")
        if (
            len(element) != 1
            or element not in "bBhHiIlLqQefd?cP"
            or struct.calcsize(element) != view.itemsize
        ):
            element = ""
        self._start(_start_of(view), view.nbytes, element, view)
        if self._id:
            OPEN.add(self)

    @property
    def _as_parameter_(self) -> Any:
        return self._target

    def _get(self) -> T:
        return self._target.value if _is_scalar(self._target) else self._target  # type: ignore[no-any-return]

    def _set(self, value: Any) -> None:
        if _is_scalar(self._target):
            self._target.value = _plain(value)
        elif value is not self._target:
            self._target[:] = _plain(value)


def _is_scalar(target: object) -> bool:
    return isinstance(target, ctypes._SimpleCData)


def _start_of(view: memoryview) -> int:
    """Also for a buffer that is read-only or in Fortran's order, which ctypes refuses."""
    strided = 0x18
    record = (ctypes.c_size_t * 16)()
    ctypes.pythonapi.PyObject_GetBuffer(ctypes.py_object(view), record, strided)
    address = record[0]
    ctypes.pythonapi.PyBuffer_Release(record)
    return int(address)
