"""A planted image, and its diffraction patterns."""

from collections.abc import Iterator

import numpy as np

from streamsdp._ingest.arguments import whole_number
from streamsdp._ingest.importer import Importer, Memory
from streamsdp._models.phase.writer import write_patterns
from streamsdp._problem import Problem
from streamsdp._store.places import StorageOptions
from streamsdp._types import Array, PathLike


def _image(size: int, random: np.random.Generator) -> Array:
    """Overlapping ellipses on a grey ground, with a phase that varies smoothly."""
    down, across = np.ogrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]  # type: ignore[misc]
    amplitude = np.full((size, size), 0.2)
    for row, column, height, width, shade in random.uniform(
        (-0.7, -0.7, 0.1, 0.1, 0.1), (0.7, 0.7, 0.5, 0.5, 0.5), (12, 5)
    ):
        amplitude += shade * (((down - row) / height) ** 2 + ((across - column) / width) ** 2 < 1)
    return np.asarray(amplitude * np.exp(1j * (np.sin(3 * down) + across * down)))


def generate_phase_retrieval(
    size: int,
    *,
    masks: int = 12,
    seed: int = 0,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
    compress: bool | None = None,
    storage_options: StorageOptions = None,
    progress: bool = False,
) -> Problem:
    """Generate the phase retrieval of a random complex image.

    The elements of a mask are 1, i, -1 or -i, times sqrt(1/2) with probability 0.8 and times sqrt(3) otherwise. The
    arguments `store`, `overwrite`, `memory`, `scratch`, `compress`, `storage_options` and `progress` are those of
    `read`.

    Args:
        size: The height and the width of the image in pixels, up to 32,767.
        masks: The number of diffraction patterns, up to 512.
        seed: The seed of the image and the masks.

    Returns:
        A problem like that of `phase_retrieval`. The true image is stored as `model/planted`, and `Result.answer` also
        has the `relative_error` of the recovered one.
    """
    size, masks = whole_number("size", size, 1, 32_767), whole_number("masks", masks, 1, 512)
    random = np.random.default_rng(whole_number("seed", seed, 0, 2**64 - 1))

    def patterns(image: Array) -> Iterator[tuple[Array, Array]]:
        for _ in range(masks):
            mask = random.choice([1, 1j, -1, -1j], image.shape)
            mask *= np.sqrt(random.choice([0.5, 3.0], image.shape, p=[0.8, 0.2]))
            yield mask, np.abs(np.fft.fft2(mask * image)) ** 2

    with Importer.among(locals()) as importer:
        importer.admit("size", 2 * size**2, 64)
        importer.notes.update(source="planted image", seed=seed)
        image = _image(size, random)
        return write_patterns(patterns(image), (masks, size, size), False, None, importer, image)
