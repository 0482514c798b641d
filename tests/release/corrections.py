"""The recorded answers that no longer hold, each with its reason. Nothing else is excused."""

import re
from typing import NamedTuple


class Correction(NamedTuple):
    releases: str
    #: A pattern for the whole name of a call, a formula, a saved fit or a file.
    name: str
    #: A pattern for the differences that it excuses.
    difference: str
    reason: str

    def is_of(self, release, name):
        return release in self.releases.split() and re.fullmatch(self.name, name)


CORRECTIONS = [
    Correction(
        "9f396af",
        r"(inference|later_model) \w+",
        r"/gradient(, shuffled)?: the order",
        "The two releases disagree, and the order of 9647d8b holds: the caller's.",
    ),
    Correction(
        "9f396af",
        r"abundance ~ as\.numeric\(factor\(depth\)\)",
        "/log_likelihood",
        "In R this is the number of the level, and not the depth. A saved fit keeps its meaning.",
    ),
    Correction(
        "9647d8b 9f396af",
        "abundance ~ Intercept",
        "/terms|/degrees_of_freedom|/log_likelihood",
        "A covariate named Intercept took the intercept's place. A saved fit keeps its meaning.",
    ),
    Correction("9f396af", "attributes by row", "", "Each site got another's attributes."),
    Correction("9f396af", "clock time", "", "Times of day were read as dates, and set the order."),
    Correction("9f396af", "second row of a header", "", "That row was read as a site."),
    Correction("9f396af", "order of where", "", "A site that had been surveyed lost its 0."),
]


def uncorrected(release, name, differences):
    """The differences that are breaks."""
    fixes = [fix for fix in CORRECTIONS if fix.is_of(release, name)]
    return [x for x in differences if not any(re.match(fix.difference, x) for fix in fixes)]
