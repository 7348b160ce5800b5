"""Phase retrieval from coded diffraction patterns: from arrays and files to a store."""

import contextlib
import math
import os
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from streamsdp._errors import InputError, StreamsdpError, check_number
from streamsdp._formats.source import local_copy
from streamsdp._ingest.arguments import as_array, real_array
from streamsdp._ingest.importer import Importer, Memory
from streamsdp._models.phase import NAME
from streamsdp._models.phase.oracle import DiffractionProblem
from streamsdp._problem import Problem
from streamsdp._progress import Meter
from streamsdp._store.container import container_format
from streamsdp._store.packing import unpacked
from streamsdp._store.places import Place, StorageOptions
from streamsdp._types import Array, PathLike

_NAMES = ("masks", "measurements")


def _as_pairs(values: Array) -> Array:
    """Complex numbers as rows (real part, imaginary part)."""
    return np.ascontiguousarray(values, np.complex128).reshape(-1, 1).view(np.float64)


def write_patterns(
    patterns: Iterable[tuple[Array, Array]],
    shape: tuple[int, ...],
    real: bool,
    weight: float | None,
    importer: Importer,
    planted: Array | None = None,
) -> Problem:
    """`shape` is that of all masks together."""
    n = math.prod(shape[1:]) * (1 if real else 2)
    writer, meter = importer.writer(n), Meter("storing", shape[0], "patterns")
    writer.add_cost_diagonal(np.broadcast_to(weight or 1.0, n))
    masks = writer.model_column("masks", np.float64, (2,))
    for mask, measurement in patterns:
        masks.append(_as_pairs(mask))
        writer.add_rhs(measurement.ravel(), softness=0.0 if weight is None else 1.0)
        meter.advance(1)
    if planted is not None:
        writer.model_column("planted", np.float64, (2,)).append(_as_pairs(planted))
    importer.notes.update(shape=list(shape[1:]), masks=shape[0])
    parameters = {"shape": list(shape[1:]), "real": bool(real), "weight": weight and float(weight)}
    return DiffractionProblem(importer.commit(writer, model=NAME, parameters=parameters)._container)


def _checked(masks: Any, measurements: Any, exact: bool) -> Iterator[tuple[Array, Array]]:
    for index in range(masks.shape[0]):
        mask = np.asarray(masks[index])
        if mask.dtype.kind not in "biufc" or not np.isfinite(mask).all():
            raise InputError(f"masks[{index}]: is not numeric, or holds NaN or infinity. Give finite numbers.")
        measurement = real_array(f"measurements[{index}]", measurements[index])
        if exact and measurement.min() < -1e-9 * measurement.max():
            raise InputError(
                f"measurements[{index}]: has a negative intensity, which no signal gives. "
                "For noisy measurements, give a weight."
            )
        yield mask, measurement


def _build(masks: Any, measurements: Any, real: bool, weight: float | None, importer: Importer) -> Problem:
    check_number("weight", weight, 0)
    masks, measurements = (
        unpacked(name, data) if hasattr(data, "shape") else as_array(name, data)
        for name, data in zip(_NAMES, (masks, measurements), strict=True)
    )
    shape = tuple(map(int, masks.shape))
    if len(shape) not in (2, 3) or 0 in shape:
        raise InputError(f"masks: has shape {shape}. Give the shape (masks, length) or (masks, height, width).")
    if tuple(measurements.shape) != shape:
        raise InputError(f"measurements: has shape {tuple(measurements.shape)}. Give that of the masks, {shape}.")
    importer.admit("masks", 2 * math.prod(shape[1:]), 32)
    return write_patterns(_checked(masks, measurements, weight is None), shape, real, weight, importer)


def phase_retrieval(
    masks: Any,
    measurements: Any,
    *,
    real: bool = False,
    weight: float | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
    compress: bool | None = None,
    storage_options: StorageOptions = None,
    progress: bool = False,
) -> Problem:
    """Make the PhaseLift problem of finding a signal x from the intensities of its masked Fourier transforms.

        measurements[k] = abs(numpy.fft.fftn(masks[k] * x)) ** 2

    These equations are linear in `X = x x*`, and tr X is minimised subject to them. The arguments `store`, `overwrite`,
    `memory`, `scratch`, `compress`, `storage_options` and `progress` are those of `read`.

    Args:
        masks: A real or complex array of shape (count, length) or (count, height, width). Zarr and h5py arrays are
            read one mask at a time.
        measurements: The intensities, of the same shape, with the zero frequency first.
        real: Whether the signal is known to be real. The order of X is then the number of its elements, and
            otherwise twice that.
        weight: A positive number, for noisy measurements that no X fits exactly. The problem is then to minimise
            `weight` times tr X plus half the squared error.

    Returns:
        A problem whose `Result.answer` has `signal`, of the shape of one mask. It is x up to a global phase, which no
        measurement shows; the phase is chosen to make it as real and as positive as it can be.

    Raises:
        InputError: If the shapes differ, a number is not finite, or an intensity is negative and there is no `weight`.
    """
    with Importer.among(locals()) as importer:
        return _build(masks, measurements, real, weight, importer)


def _open_arrays(path: PathLike, stack: contextlib.ExitStack) -> Any:
    match container_format(path):
        case "npz":
            return stack.enter_context(np.load(path, allow_pickle=False))
        case "hdf5":
            from streamsdp._store.hdf5_access import named_arrays

            return stack.enter_context(named_arrays(path, _NAMES))
        case "zarr":
            import zarr

            return zarr.open_group(os.fspath(path), mode="r")
    raise InputError("is not an .npz, HDF5 or Zarr file. Save the arrays masks and measurements in one.")


def read_phase_retrieval(source: Any, importer: Importer, weight: float | None) -> Problem:
    """From the arrays `masks` and `measurements` of an .npz, HDF5 or Zarr file."""
    if not isinstance(source, str | os.PathLike) or source == "-":
        raise InputError("source: diffraction patterns cannot be read from a stream. Give the path of a file.")
    path = local_copy(source, importer.scratch, importer.inputs) if isinstance(source, Place) else source
    if not os.path.exists(path):
        raise InputError(f"{source}: does not exist. Check the path.")
    importer.notes.update(source=os.fspath(source).encode(errors="backslashreplace").decode(), model=NAME)
    with _reading(source):
        file = _open_arrays(path, importer.inputs)
        if missing := [name for name in _NAMES if name not in file]:
            raise InputError(f"has no array {missing[0]!r}. Save the arrays masks and measurements in it.")
        if container_format(path) == "npz":  # Its members can only be read whole.
            importer.reserve(sum(file.zip.getinfo(f"{name}.npy").file_size for name in _NAMES), f"Loading {source}")
        masks, measurements = (file[name] for name in _NAMES)
        return _build(masks, measurements, False, weight, importer)


@contextlib.contextmanager
def _reading(source: PathLike) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except (StreamsdpError, MemoryError):
        raise
    except Exception as error:  # Three libraries and their codecs raise a dozen kinds on damaged bytes.
        raise InputError(f"{source}: cannot be read ({error}). Check that it was written in full.") from error
