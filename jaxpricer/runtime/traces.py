"""Traced programs on disk.

JAX's persistent cache finds machine code by the traced program, so it spares no tracing, which is half of a warm
start. Programs are therefore stored by `jax.export`, under a key of the source and the arguments' structure.
"""

import contextlib
import dataclasses
import hashlib
import os
import types
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import jax
import jaxlib
import numpy as np
from jax.tree_util import PyTreeDef

from jaxpricer.core.errors import InputError
from jaxpricer.runtime import devices, sources
from jaxpricer.runtime.atomic import atomic_path

Result = TypeVar("Result")
ResultType = TypeVar("ResultType", bound=type)

_DIGEST_BYTES = 32
_folder: Path | None = None


def keep_in(folder: Path | None) -> None:
    global _folder
    _folder = folder


def kernel_result(cls: ResultType) -> ResultType:
    """Marks a named tuple that a kernel returns, so that a stored program can name it."""
    jax.export.register_namedtuple_serialization(cls, serialized_name=f"{cls.__module__}.{cls.__name__}")
    return cls


def pretraced(
    function: Callable[..., Result], shapes: Sequence[jax.ShapeDtypeStruct], signature: object
) -> Callable[..., Result]:
    """`function`, or its stored program. The signature must hold all that decides the program, but for the source."""
    packages = {"jaxpricer"}
    path = _path_for(signature, packages)
    if path is None:
        return function
    program = _load(path)
    if program is None:
        platforms = ["cpu"] if devices.platform() == "cpu" else None  # an accelerator is always the default backend
        program = jax.export.export(jax.jit(function), platforms=platforms)(*shapes).serialize()
        if all(map(sources.is_unchanged, packages)):
            _save(program, path)
    # A new program goes through its stored form too, so that JAX's cache sees the same one in every process.
    return jax.export.deserialize(program).call


def is_stored(signature: object) -> bool:
    path = _path_for(signature, {"jaxpricer"})
    return path is not None and path.exists()


class _Undescribed(Exception):
    """Something whose behaviour the source digests do not cover, such as a user's subclass or optimiser."""


def _path_for(signature: object, packages: set[str]) -> Path | None:
    """Adds the packages whose code it uses."""
    if _folder is None:
        return None
    try:
        description = _describe(signature, packages)
    except _Undescribed:
        return None
    digests = [sources.digest_at_import(package) for package in sorted(packages)]
    versions = [jax.__version__, jaxlib.__version__, np.__version__, devices.platform()]
    settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    key = repr((description, digests, versions, settings))
    return _folder / f"{hashlib.sha256(key.encode()).hexdigest()}.program"


def _describe(thing: object, packages: set[str]) -> object:
    """Plain values that are the same in any process for the same thing. Adds the packages whose code it uses."""
    if thing is None or isinstance(thing, bool | int | float | str | np.generic):
        return repr(thing)
    if isinstance(thing, jax.Device):
        return thing.platform, thing.id
    if isinstance(thing, np.dtype):
        return thing.name
    if isinstance(thing, np.ndarray):
        return thing.dtype.name, thing.shape, thing.tobytes()
    if isinstance(thing, type | types.FunctionType):
        if thing not in (tuple, list, dict, type(None)):
            if not sources.is_noted(thing.__module__):
                raise _Undescribed
            packages.add(thing.__module__.partition(".")[0])
        return thing.__module__, thing.__qualname__
    if isinstance(thing, PyTreeDef):
        return _describe([thing.node_data(), *thing.children()], packages)
    if isinstance(thing, tuple | list):
        return [_describe(item, packages) for item in thing]
    if dataclasses.is_dataclass(thing):
        fields = [getattr(thing, field.name) for field in dataclasses.fields(thing) if field.compare]
        return _describe([type(thing), *fields], packages)
    raise _Undescribed


def _load(path: Path) -> bytearray | None:
    """None for an entry that is missing or damaged, which only costs a tracing."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    program = content[_DIGEST_BYTES:]
    if hashlib.sha256(program).digest() != content[:_DIGEST_BYTES]:
        return None
    return bytearray(program)


def _save(program: bytearray, path: Path) -> None:
    """A full disk is no reason to lose a result. A folder that was deleted is not made again, with a looser mode."""
    if path.parent.is_dir():
        with contextlib.suppress(InputError), atomic_path(path) as partial:
            partial.write_bytes(hashlib.sha256(program).digest() + program)
