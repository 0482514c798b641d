"""The engine's tolerance, and the sizes past which it refuses to work."""

#: The share of a site's likelihood that may be dropped at each period.
TOLERANCE = 1e-13

#: Sites × periods × visits × classes in one survey.
MAX_SURVEYS = 50_000_000

#: The largest abundance at one site that a lattice reaches.
MAX_ABUNDANCE = 4_000_000

#: Numbers stored for one site (8 bytes each, or 16 in wide arithmetic).
MAX_CELLS = 40_000_000

#: Multiplications for one site: of the order of ten seconds.
MAX_WORK = 2e10


class LimitError(ValueError):
    """The likelihood cannot be computed to its tolerance within the limits of size."""


class SiteLimitError(LimitError):
    """The same for one site, which the engine knows by its position alone."""

    def __init__(self, site: int, reason: str) -> None:
        super().__init__(int(site), reason)
        self.site, self.reason = int(site), reason
