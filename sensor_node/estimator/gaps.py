"""Tells a slow rhythm from a stop: how long is it since news came, and is that longer than usual?"""

_MEMORY_GAPS = 8  # a long gap is forgotten after this many times its own length


class Gaps:
    def __init__(self, step: int) -> None:
        self.news_at = step - 1  # in an unbroken run of news, the caller may simply set this
        self.count = 0  # of the times that news came, outside unbroken runs
        self._usual_steps = 0
        self._usual_until = step

    def note_news(self, step: int) -> None:
        gap = step - self.news_at - 1
        if gap >= self._usual_steps or step > self._usual_until:
            self._usual_steps, self._usual_until = gap, step + _MEMORY_GAPS * gap
        self.news_at, self.count = step, self.count + 1

    def overdue(self, step: int, least_steps: int, usual_gaps: int = 2) -> bool:
        """Whether the steps with no news, up to and with `step`, pass `least_steps` and so many usual gaps."""
        usual = self._usual_steps if self.news_at <= self._usual_until else 0
        return step - self.news_at > max(least_steps, usual_gaps * usual)
