"""Tells a slow rhythm from a stop: how long is it since news came, and is that longer than usual?"""

_MEMORY_GAPS = 8  # a long gap is forgotten after this many times its own length


class Gaps:
    def __init__(self, step: int) -> None:
        self.news_at = step - 1  # in an unbroken run of news, the caller may simply set this
        self._usual_steps = 0
        self._usual_until = step

    def note_news(self, step: int) -> None:
        gap = step - self.news_at - 1
        if gap >= self._usual_steps or step > self._usual_until:
            self._usual_steps, self._usual_until = gap, step + _MEMORY_GAPS * gap
        self.news_at = step

    def overdue(self, step: int, least_steps: int) -> bool:
        """Whether the steps with no news, up to and with `step`, pass `least_steps` and twice the usual gap."""
        usual = self._usual_steps if self.news_at <= self._usual_until else 0
        return step - self.news_at > max(least_steps, 2 * usual)
