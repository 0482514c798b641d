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


#: A new fit is of another model. A saved one answers as it did, and says so when it is opened.
MEANING = "/terms|/degrees_of_freedom|/log_likelihood|warns: .* keeps the meaning"

CORRECTIONS = [
    Correction(
        "9647d8b 9f396af",
        "(inference|later_model) (constant|autoreg|negative_binomial|varying|arrivals|beta_binomial"
        "|removal|presence)",
        "/gradient(, shuffled)?: the order",
        "The releases differ in the order of survival and recruitment. The caller's now holds.",
    ),
    Correction(
        "9f396af",
        re.escape("abundance ~ as.numeric(factor(depth))"),
        MEANING,
        "In R this is the number of the level, and not the depth.",
    ),
    Correction(
        "9647d8b 9f396af",
        "abundance ~ Intercept",
        MEANING,
        "A covariate of that name took the intercept's place.",
    ),
    Correction(
        "9647d8b",
        re.escape("detection ~ I(visit == 1)"),
        MEANING,
        "The label was compared with a number, so no visit was the first.",
    ),
    Correction(
        "9647d8b",
        re.escape("detection ~ I((x > 0) + (z > 0))"),
        MEANING,
        "Two true comparisons added up to 1, and in R to 2.",
    ),
    Correction(
        "9647d8b 9f396af",
        "saved salamander|sensitivity",
        r"/total/(sd|lower|upper)\[|/sensitivity/total_(lower|upper)\[",
        "The interval of a total took a rate on its boundary as known, and was too narrow.",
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
