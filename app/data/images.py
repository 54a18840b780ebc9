"""An image's brightness, from 0 for black to 1 for white."""

import io
import warnings
from pathlib import Path

import numpy as np

from fracrd.data.text import read_bytes
from fracrd.errors import InputError

SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp")
MAX_BYTES = 200_000_000
MAX_PIXELS = 25_000_000
_LUMA = np.array([299, 587, 114])  # the shares of red, green and blue, in thousandths (ITU-R BT.601)
_BITS_PER_SAMPLE, _PHOTOMETRIC, _SAMPLE_FORMAT = 258, 262, 339  # tags of a TIFF


def read_image(path: Path) -> tuple[np.ndarray, list[str]]:
    """values[i, j] of the i-th pixel from the left and the j-th from the bottom, and notes on the reading."""
    from PIL import Image, ImageOps

    too_large = f"has more than {MAX_PIXELS // 10**6} million pixels, the limit for an image"
    try:
        data = read_bytes(path, MAX_BYTES, "an image")
        with warnings.catch_warnings(action="ignore"):
            image = Image.open(io.BytesIO(data), formats=["PNG", "TIFF", "JPEG", "BMP"])
            if image.width * image.height > MAX_PIXELS:
                raise InputError(too_large)
            frames, tags = getattr(image, "n_frames", 1), dict(getattr(image, "tag_v2", {}))
            notes = [f"holds {frames} images, of which the first was read"] * (frames > 1)
            deep = data[24] == 16 if image.format == "PNG" else 16 in np.ravel(tags.get(_BITS_PER_SAMPLE, 8))
            upright = ImageOps.exif_transpose(image)
            if image.mode == "F":
                values = np.asarray(upright, float)
            elif image.mode.startswith("I"):
                bits = int(np.ravel(tags.get(_BITS_PER_SAMPLE, 16))[0])
                signed = int(np.ravel(tags.get(_SAMPLE_FORMAT, 1))[0] == 2)
                counts = np.asarray(upright)
                values = (counts if signed else counts.astype(np.uint32)) / (2 ** (bits - signed) - 1)
                values = 1 - values if tags.get(_PHOTOMETRIC) == 0 else values  # 0 stands for white
            else:
                colours = np.asarray(upright.convert("RGBA"))
                values = (colours[..., :3] @ _LUMA) * colours[..., 3] / (1000 * 255 * 255)
                notes += ["has transparent parts, which count as black"] * bool(colours[..., 3].min() < 255)
                notes += ["has colour, so only 8 of its 16 bits were read; save it as grey"] * bool(deep)
        if not np.isfinite(values).all():
            raise InputError("has pixels that are not finite")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Image.DecompressionBombError:
        raise InputError(f"{path}: {too_large}") from None
    except Exception:  # Pillow's decoders raise many kinds
        raise InputError(f"{path}: is damaged, or no PNG, TIFF, JPEG or BMP image") from None
    return values[::-1].T, [f"{path}: {note}" for note in notes]
