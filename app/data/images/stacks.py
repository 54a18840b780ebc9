"""What a file of one image or of many is, whatever its format."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from fracrd.errors import InputError

MAX_PIXELS = 25_000_000  # of one frame, which is 200 MB as floating-point numbers
MAX_FRAMES = 100_000
MAX_STACK_PIXELS = 2_000_000_000  # about a minute of decoding
LUMA = np.array([299, 587, 114])  # the shares of red, green and blue, in thousandths (ITU-R BT.601)


@dataclass(frozen=True)
class Calibration:
    """What a file states of its scales. Each note is for a user whose case relies on that scale."""

    pixel_size: tuple[float, float] | None = None  # width and height, in micrometres
    interval: float | None = None  # between frames, in seconds
    times: np.ndarray | None = None  # of each frame after the first, in seconds, if each has a time stamp
    size_note: str = ""
    time_note: str = ""


class Stack(ABC):
    """Frames of `shape` = (width, height), counted from 0 and decoded on demand.

    Entry [i, j] of a frame is the i-th pixel from the left and the j-th from the bottom. `notes` are what
    a user should hear about the reading, and decoding a frame may add to them.
    """

    def __init__(self, path: Path, shape: tuple[int, int], frames: int) -> None:
        pixels = shape[0] * shape[1]
        if pixels > MAX_PIXELS:
            raise too_many_pixels()
        check_frames(frames)
        if pixels * frames > MAX_STACK_PIXELS:
            raise InputError(
                f"has more than {MAX_STACK_PIXELS // 10**9} billion pixels, the limit for a stack; crop it"
            )
        self.path = path
        self.shape = shape
        self.frames = frames
        self.calibration = Calibration()
        self.notes: list[str] = []
        self.lossy = False  # whether compression has changed the pixels

    @abstractmethod
    def frame(self, index: int) -> np.ndarray:
        """Integers over the largest of their type, or floating-point numbers as they are, NaN included."""

    @abstractmethod
    def stored(self, index: int) -> list[np.ndarray]:
        """A frame's own numbers, such as labels, as [i, j, grey or RGB]. Transparent pixels are 0.

        An image with a palette has two readings, of which the likelier comes first.
        """

    @abstractmethod
    def close(self) -> None: ...

    def pixel_size(self, size: Sequence[float] | None) -> tuple[float, float] | None:
        """From the image's width and height. What `size` lacks follows from the file's own pixels."""
        stated = self.calibration.pixel_size
        if not size:
            return stated
        width = size[0] / self.shape[0]
        if len(size) > 1:
            return width, size[1] / self.shape[1]
        return width, width * stated[1] / stated[0] if stated else width

    def note(self, text: str) -> None:
        if (note := f"{self.path}: {text}") not in self.notes:
            self.notes.append(note)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def without_alpha(samples: np.ndarray, opacity: np.ndarray | None) -> np.ndarray:
    """Grey or RGB samples as they look on black, with one channel if they are all grey."""
    if opacity is not None and opacity.min() < opacity.max():
        samples = np.rint(samples * (opacity / opacity.max())[..., None]).astype(samples.dtype)
    return samples[..., :1] if (samples == samples[..., :1]).all() else samples


def too_many_pixels() -> InputError:
    return InputError(f"has more than {MAX_PIXELS // 10**6} million pixels, the limit for an image")


def check_frames(count: int) -> None:
    if count > MAX_FRAMES:
        raise InputError(f"has more than {MAX_FRAMES:,} images, the limit for a stack")
