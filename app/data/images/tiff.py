"""A TIFF's stored values, one frame at a time."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from fracrd.data.images.calibration import read_calibration
from fracrd.data.images.stacks import LUMA, MAX_PIXELS, Stack, check_frames, too_many_pixels, without_alpha
from fracrd.errors import InputError

_COLOURED = (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR, PHOTOMETRIC.SEPARATED, PHOTOMETRIC.CIELAB)
_ALPHA = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)  # whose decoder turns YCbCr into RGB

logging.getLogger("tifffile").addHandler(logging.NullHandler())  # or its remarks are printed as they are


class TiffStack(Stack):
    """`channel` counts from 1. The frames run along the one other axis, be it called time or depth."""

    def __init__(self, path: Path, channel: int | None) -> None:
        with _decoding():
            self._file = tifffile.TiffFile(path)
        try:
            with _decoding():
                self._open(path, channel)
        except InputError:
            self.close()
            raise

    def _open(self, path: Path, channel: int | None) -> None:
        check_frames(len(self._file.pages))
        _check_whole(self._file)
        if self._file.is_shaped and len(self._file.pages) > 1 and self._file.pages[1].aspage().is_shaped:
            # Each page was appended as a series of its own, which tifffile would sort in quadratic time.
            self._file.close()
            self._file = tifffile.TiffFile(path, is_shaped=False)
        # Other series may be previews, or lie in the other files of a data set.
        largest = max(
            self._file.series, key=lambda one: (one.keyframe.parent is self._file, one.keyframe.size)
        )
        page = self._page = largest.keyframe
        _check_samples(largest)
        # Groups of pages that were appended are a series each. OME's series are places on the slide.
        alike = [
            one
            for one in self._file.series
            if (one.keyframe.shaped, one.dtype) == (page.shaped, largest.dtype)
        ]
        samples = 1 if page.photometric in _COLOURED else page.samplesperpixel - _has_alpha(page)
        self._pages: list[tuple[tifffile.TiffPageSeries, int]] = []
        for series in [largest] if self._file.is_ome else alike:
            channels = _pages_by_channel(series)
            if channel is None and channels.shape[1] == 1:  # tifffile calls an unnamed axis a channel
                channels = channels.T
            chosen = _chosen_channel(channel, len(channels) * samples)
            self._pages += [(series, number) for number in channels[chosen // samples].tolist()]
            check_frames(len(self._pages))
        self._sample = chosen % samples
        self._orientation = int(page.tags.valueof("Orientation", 1))
        shape = _upright(np.broadcast_to(0, (page.imagelength, page.imagewidth)), self._orientation).shape
        super().__init__(path, (shape[0], shape[1]), len(self._pages))
        self.lossy = page.compression in _JPEG
        self.calibration = read_calibration(self._file, largest, self.frames, self._orientation > 4)
        if self._file.is_ome and len(alike) > 1:
            self.note(f"holds {len(alike)} series of images, of which the first was read")

    def stored(self, index: int) -> list[np.ndarray]:
        page = self._page
        samples = self._decode(index)
        samples = samples.astype(np.uint8) if samples.dtype == bool else samples
        opacity = samples[..., -1] if _has_alpha(page) else None
        if page.photometric not in _COLOURED:
            return [without_alpha(samples[..., [self._sample]], opacity)]
        colours = without_alpha(samples[..., :3], opacity)
        if not _is_rgb(page) or (colours.shape[2] > 1 and colours.dtype != np.uint8):
            raise InputError("has colours that are not 8-bit RGB; save it as that, or as grey")
        return [colours]

    def frame(self, index: int) -> np.ndarray:
        page = self._page
        samples = self._decode(index)
        # tifffile widens the unequal samples of RGB565 to 8 bits.
        bits = 8 if isinstance(page.bitspersample, tuple) else page.bitspersample
        largest = 1.0 if samples.dtype.kind == "f" else 2.0 ** (bits - (samples.dtype.kind == "i")) - 1
        values = _brightness(samples, largest, page, self._sample)
        if _has_alpha(page) and samples[..., -1].min() < largest:
            self.note("has transparent parts, which count as black")
            if page.extrasamples[-1] == EXTRASAMPLE.UNASSALPHA:  # or the colours are multiplied already
                values *= samples[..., -1] / largest
        return values

    def close(self) -> None:
        self._file.close()

    def _decode(self, index: int) -> np.ndarray:
        """[i, j, sample]"""
        series, number = self._pages[index]
        page = series.keyframe
        try:
            with _decoding():
                if series.is_truncated:  # ImageJ describes only the first page of a large stack
                    data = self._file.filehandle.read_array(
                        self._file.byteorder + series.dtype.char,
                        page.size,
                        page.dataoffsets[0] + number * page.nbytes,
                    )
                elif (stored := series[number]) is None:
                    raise InputError("is missing from the file")
                else:
                    data = stored.asarray(maxworkers=1)
                planes = np.moveaxis(data.reshape(page.shaped)[:, 0], 0, -1)
        except InputError as error:
            raise InputError(f"{self.path}: {f'image {index + 1} ' * (self.frames > 1)}{error}") from None
        return _upright(planes.reshape(page.imagelength, page.imagewidth, -1), self._orientation)


@contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # tifffile and its codecs raise many kinds
        if "not supported" in str(error) or "requires" in str(error):
            raise InputError(f"cannot be decoded: {str(error)[:100]}") from None
        raise InputError("is damaged, or was not saved to its end") from None


def _check_whole(file: tifffile.TiffFile) -> None:
    """tifffile reads what there is of a file that was cut short. A whole one ends its pages with offset 0."""
    file.filehandle.seek(file.pages.next_page_offset or 0)
    ended = not any(file.filehandle.read(file.tiff.offsetsize))
    stated = (file.imagej_metadata or {}).get("images", 1)
    if not ended or (stated > len(file.pages) and file.series[0].kind == "generic"):
        raise InputError("is damaged, or was not saved to its end")


def _check_samples(series: tifffile.TiffPageSeries) -> None:
    page = series.keyframe
    if series.is_multifile:
        raise InputError("is one of several files of an OME data set; save the stack as a single file")
    if series.dtype.kind == "c":
        raise InputError("holds complex numbers; save their real part or their modulus")
    if page.imagedepth > 1:
        raise InputError("holds a volume in each page; save it with one image in each")
    if page.size > 4 * MAX_PIXELS:  # four samples are colour and transparency
        raise too_many_pixels()


def _pages_by_channel(series: tifffile.TiffPageSeries) -> np.ndarray:
    """The number of the page for [channel, frame]."""
    count = series.size // series.keyframe.size
    outer = next(k for k in range(series.ndim + 1) if math.prod(series.shape[:k]) == count)
    sizes = series.shape[:outer]
    axes = series.axes[:outer]
    running = [size for size, axis in zip(sizes, axes, strict=True) if size > 1 and axis != "C"]
    if len(running) > 1:
        raise InputError(
            f"has images along {len(running)} axes ({' × '.join(map(str, running))}), as for times and "
            "slices; save one slice, or a projection"
        )
    check_frames(math.prod(running))
    check_frames(count // math.prod(running))
    pages = np.arange(count).reshape(sizes)
    if "C" not in axes:
        return pages.reshape(1, -1)
    return np.moveaxis(pages, axes.index("C"), 0).reshape(sizes[axes.index("C")], -1)


def _chosen_channel(channel: int | None, count: int) -> int:
    if channel is None and count > 1:
        raise InputError(f"has {count} channels; choose one with `channel`, from 1")
    if (channel or 1) > count:
        raise InputError(f"has no channel {channel}, but only {count}")
    return (channel or 1) - 1


def _has_alpha(page: tifffile.TiffPage) -> bool:
    return len(page.extrasamples) == 1 and page.extrasamples[0] in _ALPHA


def _is_rgb(page: tifffile.TiffPage) -> bool:
    return page.photometric == PHOTOMETRIC.RGB or (
        page.photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEG
    )


def _brightness(samples: np.ndarray, largest: float, page: tifffile.TiffPage, sample: int) -> np.ndarray:
    """A lookup table, or the rule that 0 is white, is only for display, and is not applied."""
    if _is_rgb(page):
        return samples[..., :3].astype(float) @ LUMA / (LUMA.sum() * largest)
    if page.photometric == PHOTOMETRIC.SEPARATED:  # cyan, magenta, yellow and black ink
        light = 1 - samples[..., :4].astype(float) / largest
        return light[..., :3] @ LUMA / LUMA.sum() * light[..., 3]
    return samples[..., sample].astype(float) / largest  # the first sample of YCbCr and Lab is the brightness


def _upright(rows: np.ndarray, orientation: int) -> np.ndarray:
    """From [row, column] to [x, y]. The orientation says at which sides the first row and column lie."""
    if orientation > 4:
        rows = rows.swapaxes(0, 1)
    from_top = orientation not in (3, 4, 7, 8)
    from_right = orientation in (2, 3, 6, 7)
    return rows[:: -1 if from_top else 1, :: -1 if from_right else 1].swapaxes(0, 1)
