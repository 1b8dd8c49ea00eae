"""The C API of memwatch.h, where the library is loaded."""

import ctypes
import errno
import os
import site
import sysconfig
import warnings
from dataclasses import dataclass
from functools import cache


@dataclass(frozen=True)
class Options:
    """What is None is taken from the process's options."""

    track_threads: bool | None = None
    track_sql: bool | None = None
    track_locals: bool | None = None
    track_reads: bool | None = None
    mutation_depth: int | None = None
    output_dir: str | os.PathLike[str] | None = None
    sample: int | None = None
    max_events: int | None = None

    def __post_init__(self) -> None:
        for name, bits in [("mutation_depth", 32), ("sample", 64), ("max_events", 64)]:
            value = getattr(self, name)
            if value is not None and not 1 <= value < 1 << bits:
                raise ValueError(f"{name} must be from 1 to 2**{bits} - 1, not {value}")


class _Options(ctypes.Structure):
    _fields_ = (
        ("size", ctypes.c_size_t),
        ("track_threads", ctypes.c_int),
        ("track_sql", ctypes.c_int),
        ("track_locals", ctypes.c_int),
        ("mutation_depth", ctypes.c_uint32),
        ("output_dir", ctypes.c_char_p),
        ("sample", ctypes.c_uint64),
        ("max_events", ctypes.c_uint64),
        ("track_reads", ctypes.c_int),
        ("element_type", ctypes.c_int),
    )


class _Variable(ctypes.Structure):
    _fields_ = (("id", ctypes.c_char * 37), ("address", ctypes.c_void_p))


@cache
def library() -> ctypes.CDLL | None:
    found = ctypes.CDLL(None)
    if not hasattr(found, "memwatch_set_origin_source"):
        return None
    # It gives ENOSYS where the library is loaded and has not started.
    return None if found.memwatch_unregister_variable(b"") == -errno.ENOSYS else found


@cache
def _supply_origins(api: ctypes.CDLL) -> None:
    try:
        from . import _origin
    except ImportError:
        message = "memwatch was installed without a C compiler or Python's headers, so events name no Python line"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return
    folders = [
        sysconfig.get_path("stdlib"),
        *site.getsitepackages(),
        site.getusersitepackages(),
    ]
    libraries = (
        "<frozen ",
        "<__array_function__ ",
        *(folder + os.sep for folder in folders),
    )
    source = _origin.source(os.path.dirname(__file__) + os.sep, libraries)
    api.memwatch_set_origin_source(ctypes.c_void_p(source))


def register(
    address: int, size: int, name: str, element: str, options: Options
) -> str | None:
    """Returns the variable's id, or None where nothing is watched."""
    api = library()
    if api is None or size == 0:
        return None
    _supply_origins(api)

    def switch(value: bool | None) -> int:
        return -1 if value is None else int(value)

    given = _Options(
        ctypes.sizeof(_Options),
        switch(options.track_threads),
        switch(options.track_sql),
        # Python's values are never on the stack, and one that is must stay in place.
        0,
        options.mutation_depth or 0,
        None if options.output_dir is None else os.fsencode(options.output_dir),
        options.sample or 0,
        options.max_events or 0,
        switch(options.track_reads),
        ord(element or "\0"),
    )
    out = _Variable()
    status = api.memwatch_register_variable(
        ctypes.c_void_p(address),
        ctypes.c_size_t(size),
        ctypes.byref(given),
        name.encode(errors="replace"),
        ctypes.byref(out),
    )
    if status:
        warnings.warn(
            f"memwatch cannot watch {name}: {os.strerror(-status)}",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    return str(out.id.decode())


def unregister(variable_id: str) -> None:
    if api := library():
        api.memwatch_unregister_variable(variable_id.encode())
