"""Which steps are saved."""

import bisect
import math

from fracrd.case.schema import Case


class Schedule:
    """The first step, the last, and the nearest to each of `output.times` or each multiple of `every`."""

    def __init__(self, case: Case) -> None:
        self.last, output, step = case.time.steps, case.output, case.time.step
        self._listed = None
        if output.times is not None:
            self._listed = sorted({0, self.last, *(_nearest(min(t / step, self.last)) for t in output.times)})
        self._stride = min(max(output.every / step if output.every else round(self.last / 100), 1), self.last)

    def after(self, step: int) -> int:
        """The next saved step, for a step before the last."""
        if self._listed:
            return self._listed[bisect.bisect_right(self._listed, step)]
        count = math.floor(step / self._stride)
        while _nearest(count * self._stride) <= step:
            count += 1
        return min(_nearest(count * self._stride), self.last)

    @property
    def count(self) -> int:
        return len(self._listed) if self._listed else math.ceil(self.last / self._stride) + 1


def _nearest(steps: float) -> int:
    return math.floor(steps + 0.5)
