"""Images and stacks. A TIFF is read by tifffile, and a PNG, JPEG or BMP by Pillow."""

from pathlib import Path

from fracrd.data.images.pillow import PillowStack
from fracrd.data.images.stacks import Stack
from fracrd.data.text import IMAGE_SIGNATURES, TIFF_SIGNATURES, read_start
from fracrd.errors import InputError

SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp")


def is_image(path: Path) -> bool:
    """By its name, or else by its first bytes: microscopes give their TIFFs many endings."""
    try:
        return path.suffix.lower() in SUFFIXES or (
            path.is_file() and read_start(path).startswith(IMAGE_SIGNATURES)
        )
    except (InputError, OSError):
        return False


def open_stack(path: Path, channel: int | None = None) -> Stack:
    """No pixel is decoded yet. `channel`, from 1, is needed for a TIFF that has several."""
    try:
        if read_start(path).startswith(TIFF_SIGNATURES):
            from fracrd.data.images.tiff import TiffStack

            return TiffStack(path, channel)
        if (channel or 1) > 1:
            raise InputError(f"has no channel {channel}; only a TIFF has channels")
        return PillowStack(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
