"""The labels of a mask or a label image, from its pixels as they were saved."""

from collections.abc import Collection

import numpy as np

from fracrd.data.images.stacks import Stack
from fracrd.errors import InputError

_MASKS = (1, 255)  # the numbers by which a mask's one object is known, whatever its value
_BRIGHT = 16  # the least value that leaves room for shades at a border; lower ones are labels
_FLAT = 0.2  # of a label's pixels, at least, lie in squares of four equal ones
_REACH = 4  # pixels on either side of a border that blurring or compression may have changed
_UNEVEN = 0.06  # of the object's value, by which a blurred mask may vary farther from its borders
_LISTED = 12  # labels in a message


def read_labels(stack: Stack, named: Collection[int]) -> np.ndarray:
    """Whole numbers, with 0 for the outside. A colour is 0xRRGGBB. The `named` ones must all occur."""
    if stack.frames > 1:
        raise InputError(f"holds {stack.frames} images, and a mesh is made from one; save one slice")
    readings = stack.stored(0)
    # A palette's entries and what they show are two readings, between which the names can decide.
    pixels = next((one for one in readings if np.isin(list(named), _numbers(one)).all()), readings[0])
    pixels = np.nan_to_num(pixels, posinf=-1, neginf=-1)  # ImageJ's background can be NaN
    if pixels.min() < 0:
        raise InputError("has negative or infinite pixels; the outside is 0, and labels count from 1")
    if not pixels.any():
        raise InputError("has no object: every pixel is 0 or transparent, which is outside")
    numbers = _numbers(pixels)
    coloured = pixels.shape[2] > 1
    values = np.unique(numbers[numbers > 0])
    if len(values) > 1 and (stack.lossy or _has_shades(numbers, values, named)):
        inside, level = _sharpened(pixels)
        numbers = inside * _numbers(level)
        values = numbers.max(keepdims=True).ravel()
        if len(named) == 1:  # its value is known only roughly
            return inside * min(named)
    if len(values) == 1 and len(named) <= 1:
        label = min(named, default=1 if coloured or values[0] % 1 else values[0])
        if label in (values[0], *_MASKS):
            return (numbers > 0) * int(label)

    def spelled(labels: Collection[float]) -> str:
        words = [f'"#{int(one):06x}"' if coloured else f"{one:.12g}" for one in list(labels)[:_LISTED]]
        return ", ".join(words) + f" and {len(labels) - _LISTED:,} more" * (len(labels) > _LISTED)

    if (values % 1).any() or values[-1] >= 2**31:
        raise InputError(f"has the values {spelled(values)}, but labels are whole numbers below 2³¹")
    if missing := sorted(set(named) - set(values.tolist())):
        wanted = spelled(missing) if not coloured or missing[0] > _BRIGHT else missing[0]
        raise InputError(f"has no pixel with the label {wanted} of mesh.labels; it has {spelled(values)}")
    if coloured and len(unnamed := np.setdiff1d(values, list(named))):
        raise InputError(
            f"has colours that mesh.labels does not name: {spelled(unnamed)}; only black is outside, and a "
            f"name is given as in labels = {{ nucleus = {spelled(unnamed[:1])} }}"
        )
    return numbers.astype(np.int32)


def _numbers(pixels: np.ndarray) -> np.ndarray:
    return pixels[..., 0] if pixels.shape[-1] == 1 else pixels @ np.array([2**16, 2**8, 1])


def _has_shades(numbers: np.ndarray, values: np.ndarray, named: Collection[int]) -> bool:
    """Whether most values form only lines and specks, as the shades of a blurred border do."""
    if (values % 1).any():
        return True
    corner = numbers[1:, 1:]
    flat = (corner == numbers[:-1, 1:]) & (corner == numbers[1:, :-1]) & (corner == numbers[:-1, :-1])
    counts = [
        np.bincount(np.searchsorted(values, one[one > 0]), minlength=len(values))
        for one in (corner, corner[flat])
    ]
    thin = np.setdiff1d(values[counts[1] <= _FLAT * counts[0]], list(named))
    return values[-1] >= _BRIGHT and 2 * len(thin) >= len(values)


def _sharpened(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where a blurred mask has over half of its object's value, and that value. Anything else is refused."""
    from scipy.ndimage import maximum_filter, uniform_filter  # slow to import
    from skimage.segmentation import find_boundaries

    brightness = pixels.max(axis=2)
    level = np.median(pixels[brightness > brightness.max() / 2], axis=0).astype(np.float32)
    shares = pixels.astype(np.float32) / np.linalg.norm(level)
    direction = level / np.linalg.norm(level)
    inside = shares @ direction > 0.5
    border = find_boundaries(inside, mode="thick")
    misses = shares - inside[..., None] * direction
    far = ~maximum_filter(border, 2 * _REACH - 1)
    # The noise of compression averages out, and a second label does not.
    unevenness = np.linalg.norm(uniform_filter(misses * far[..., None], (5, 5, 1)), axis=2).max()
    most = _UNEVEN * (1 if pixels.shape[2] == 1 else 2)  # JPEG keeps colours at half the resolution
    # Middling shades lie along the border, which is two pixels thick, and in a small part of the image.
    wide = (np.linalg.norm(misses, axis=2) > 0.25).mean() > min(1.5 * border.mean(), 0.25)
    faint = pixels.dtype.kind != "f" and level.max() < _BRIGHT
    if unevenness > most or wide or faint:
        raise InputError(
            "has many shades, and is no mask of one colour on black; threshold it, or if it has several "
            "labels, save it as a PNG or TIFF with no smoothing, interpolation or JPEG compression"
        )
    return inside, level.round().astype(int) if level.max() > 1 else np.ones(1, int)
