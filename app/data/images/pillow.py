"""A PNG, JPEG or BMP image, as Pillow reads it."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fracrd.data.images.stacks import LUMA, Stack, too_many_pixels, without_alpha
from fracrd.data.text import read_bytes
from fracrd.errors import InputError

MAX_BYTES = 200_000_000  # of a file that is read whole, which a TIFF is not
_PNG_DEPTH = 24  # the byte that holds the bits per sample
_EXIF_ORIENTATION = 274


class PillowStack(Stack):
    """The brightness of an image as it is displayed."""

    formats: Sequence[str] = ("PNG", "JPEG", "BMP")

    def __init__(self, path: Path) -> None:
        from PIL import Image

        data = read_bytes(path, MAX_BYTES, "an image")
        with _decoding():
            image = self._image = Image.open(io.BytesIO(data), formats=list(self.formats))
            super().__init__(path, image.size, getattr(image, "n_frames", 1))
            if image.getexif().get(_EXIF_ORIENTATION) in (5, 6, 7, 8):  # turned on its side
                self.shape = (image.height, image.width)
        self.lossy = image.format in ("JPEG", "MPO")
        if image.format == "PNG" and data[_PNG_DEPTH] == 16 and not image.mode.startswith("I"):
            self.note("has colour, so only 8 of its 16 bits were read; save it as grey, or as a TIFF")

    def frame(self, index: int) -> np.ndarray:
        from PIL import ImageOps

        try:
            with _decoding():
                self._image.seek(index)
                upright = ImageOps.exif_transpose(self._image)
                if upright.mode.startswith(("I", "F")):
                    return self._scaled(np.asarray(upright))[::-1].T
                colours = np.asarray(upright.convert("RGBA"))
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        if colours[..., 3].min() < 255:
            self.note("has transparent parts, which count as black")
        return ((colours[..., :3] @ LUMA) * colours[..., 3] / (LUMA.sum() * 255 * 255))[::-1].T

    def stored(self, index: int) -> list[np.ndarray]:
        from PIL import ImageOps

        with _decoding():
            self._image.seek(index)
            upright = ImageOps.exif_transpose(self._image)
            own = np.atleast_3d(np.asarray(upright))[::-1].swapaxes(0, 1)
            if upright.mode.startswith(("I", "F", "1")):
                return [own.astype(np.int32)]
            colours = np.asarray(upright.convert("RGBA"))[::-1].swapaxes(0, 1)
        shown = without_alpha(colours[..., :3], colours[..., 3])
        if upright.mode != "P":
            return [shown]
        # Programs that shrink a file number its shades in any order. ImageJ shows a mask's 255 as black.
        grey = shown.shape[2] == 1 and not (shown == 255 - own).all()
        black = ~shown.any(axis=2)
        renumbered = grey or (shown.shape[2] == 3 and own[black].any())
        return [shown, own][: 1 + (not own[black].any())] if renumbered else [own, shown]

    def close(self) -> None:
        self._image.close()

    def _scaled(self, grey: np.ndarray) -> np.ndarray:
        """Of more than 8 bits, which in these formats is 16."""
        return grey / (2**16 - 1)


@contextmanager
def _decoding() -> Iterator[None]:
    from PIL import Image

    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise too_many_pixels() from None
    except Exception:  # Pillow's decoders raise many kinds
        raise InputError("is damaged, or no PNG, TIFF, JPEG or BMP image") from None
