"""Let a long computation tell its caller how far it has got."""


class Progress:
    """A receiver of progress updates. This one ignores them, and the command line's subclass shows a bar."""

    def begin(self, stage: str, total: int | None = None) -> None:
        """Start a stage of `total` steps, or of unknown length if `total` is None."""

    def advance(self, steps: int) -> None:
        """Record that more steps of the current stage are done. It may be called from any thread."""

    def estimate(self, *, ess: float | None, seconds_left: float | None) -> None:
        """Record the smallest effective sample size so far, and the time that the stage is expected still to take."""

    def tell(self, notice: str) -> None:
        """Show the user a notice that should not wait until the end."""
