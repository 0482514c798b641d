"""The sizes past which the engine refuses to work."""

from spomlib.common.limits import LimitError

#: The largest abundance at one site that a lattice reaches.
MAX_ABUNDANCE = 4_000_000

#: Numbers stored for one site (8 bytes each, or 16 in wide arithmetic).
MAX_CELLS = 40_000_000

#: The largest abundance that a strided lattice reaches, and its pairs of states for one site.
MAX_STRIDED = 1e15
MAX_PAIRS = 12_000_000

#: Multiplications for one site: of the order of ten seconds.
MAX_WORK = 2e10


class SiteLimitError(LimitError):
    """The same for one site, which the engine knows by its position alone."""

    def __init__(self, site: int, reason: str) -> None:
        super().__init__(int(site), reason)
        self.site, self.reason = int(site), reason
