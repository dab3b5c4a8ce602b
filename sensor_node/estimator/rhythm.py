"""Tells a slow rhythm from a stop. It answers "is this late?" for probes, neighbours and relayed sensors."""

from sensor_node.estimator.thresholds import GAP_MEMORY_FACTOR, Patience


class Rhythm:
    """Follows several senders of news. Lists have one entry per sender."""

    def __init__(self, senders: int, step: int) -> None:
        self.news_at = [step - 1] * senders
        self.counts = [0] * senders  # of the times that news came, up to the two that show a gap
        self._usual = [(0, step)] * senders  # the longest recent gap, and the step up to which it is remembered
        self._all_at: int | None = None  # the last step with news from all, once their gaps are known

    def note(self, sender: int, step: int) -> None:
        gap, (usual, until) = step - self.news_at[sender] - 1, self._usual[sender]
        if gap >= usual or step > until:
            self._usual[sender] = gap, step + GAP_MEMORY_FACTOR * gap
        self.news_at[sender], self.counts[sender] = step, min(self.counts[sender] + 1, 2)

    def note_all(self, step: int) -> None:
        if self._all_at == step - 1:
            self.news_at, self._all_at = [step] * len(self.news_at), step
            return
        for sender in range(len(self.news_at)):
            self.note(sender, step)
        self._all_at = step if min(self.counts, default=2) == 2 else None

    def excuse(self, step: int) -> None:
        """The silence up to `step` was nobody's fault, and says nothing of the rhythm."""
        self.news_at = [step] * len(self.news_at)

    def late(self, sender: int, step: int, patience: Patience) -> bool:
        news_at, (usual, until) = self.news_at[sender], self._usual[sender]
        return step - news_at > max(patience.least_steps, patience.usual_gaps * usual * (news_at <= until))
