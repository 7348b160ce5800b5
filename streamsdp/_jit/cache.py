"""Compiled kernels on disk: a file for each signature and CPU, named by a digest of all that it was compiled from.

There is no index, so jobs can share a folder. The path of the package is no part of the digest, so a folder serves
every installation of the same versions.
"""

import contextlib
import functools
import hashlib
import importlib.util
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numpy as np

from streamsdp._jit.loader import Code, processor
from streamsdp._progress import log

_PACKAGE = Path(__file__).parent.parent
#: The variables NUMBA_... that change the machine code.
_SETTINGS = ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "BOUNDSCHECK")
REMEDY = "Set NUMBA_CACHE_DIR to a folder that is writable and has room."
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def folders() -> list[Path]:
    """Where kernels may be cached, by preference. They are sought up to the first writable one, and saved there."""
    given = [Path(root, "streamsdp")] if (root := os.environ.get("NUMBA_CACHE_DIR")) else []
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [*given, _PACKAGE / "__pycache__", Path(home, "numba", "streamsdp")]


def obstacle(folder: Path) -> str | None:
    """Why nothing can be written in this folder, which is made if need be; None if it can."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        return error.strerror or str(error)
    return None


def writable_folder() -> Path | None:
    return next((folder for folder in folders() if obstacle(folder) is None), None)


def _searched() -> Iterator[Path]:
    for folder in folders():
        yield folder
        if obstacle(folder) is None:
            return


def digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


@functools.cache
def _file_digest(path: str | Path, *stamp: int) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


@functools.cache
def _shared_digest() -> str:
    """Of what shapes every kernel. Numba's version is in its first files, which are read and not imported."""
    numba = importlib.util.find_spec("numba")
    files = [*sorted(Path(__file__).parent.glob("*.py"))]
    files += sorted(Path(numba.origin).parent.glob("_*.py")) if numba and numba.origin else []
    versions = (sys.implementation.cache_tag, sys.abiflags, llvmlite.__version__, np.__version__.partition(".")[0])
    settings = [os.environ.get(f"NUMBA_{name}") for name in _SETTINGS]
    return digest(([_file_digest(path) for path in files], versions, settings, processor()))


def source_digest(function: Any) -> str:
    """Of a kernel's own file and all that is shared. It is taken at import, as the files may be replaced later."""
    status = os.stat(path := function.__code__.co_filename)
    return digest((_shared_digest(), _file_digest(path, status.st_mtime_ns, status.st_size)))


def file_name(kernel: str, key: Any) -> str:
    return f"{kernel}.{digest(key)[:32]}.kernel"


def read(name: str) -> Code | None:
    for folder in _searched():
        with contextlib.suppress(OSError):
            content = (folder / name).read_bytes()
            checksum, body = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if hashlib.sha256(body).digest() == checksum:  # A crash may have left it empty or cut short.
                head, _, binary = body.partition(b"\n")
                return Code(binary, *json.loads(head))
    return None


#: Why this process could not save a kernel, if that has happened.
failures: list[str] = []


def write(name: str, code: Code) -> None:
    """A failure is no error, for the kernel is ready to run."""
    body = json.dumps(code[1:]).encode() + b"\n" + code.binary
    if (folder := writable_folder()) is None:
        return _warn("no folder for compiled kernels is writable")
    partial = folder / f"{name}.{os.urandom(8).hex()}.partial"
    try:
        partial.write_bytes(hashlib.sha256(body).digest() + body)
        os.replace(partial, folder / name)
    except OSError as error:
        _warn(f"{folder}: compiled kernels cannot be written: {error.strerror or error}")
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _warn(cause: str) -> None:
    if not failures:
        log.warning("%s, so every run compiles. %s", cause, REMEDY)
    failures.append(cause)
