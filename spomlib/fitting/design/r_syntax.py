"""A formula's text as R users write it, put into words that Python can parse, and back."""

import re
from collections.abc import Collection
from keyword import iskeyword

_FROM_R = {"^": "**", "%%": "%", "%/%": "//", "as.numeric(": "numeric("}
_FROM_R |= {"TRUE": "True", "T": "True", "FALSE": "False", "F": "False"}
_FROM_R |= dict.fromkeys(["factor(", "as.factor(", "as.character("], "C(")
_R_WORDS = (
    r"\^|%(?:/|in)?%|\b(?:factor|as\.(?:factor|character|numeric))\("
    r"|\b(?:TRUE|FALSE)\b|(?<=[=, ])[TF](?= *[,)])"
)
AS_TEXT = "as.character"


class Spelling:
    """The aliases that stand for names which Python or formulaic would misread."""

    def __init__(self, version: int) -> None:
        self.version = version
        self._written: list[str] = []
        # A column could have the name of an alias of version 2. No keyboard has this letter.
        self._prefix = "covariate_" if version == 2 else "ǂ"

    def alias(self, written: str) -> str:
        if written not in self._written:
            self._written.append(written)
        return f"{self._prefix}{self._written.index(written)}_"

    def translated(self, text: str, covariates: Collection[str], functions: Collection[str]) -> str:
        bare = [
            re.escape(name)
            for name in sorted(covariates, key=len, reverse=True)
            if name in text
            and re.fullmatch(r"[^\W\d][\w. ]*", name)
            and (
                not (name.isidentifier() and name.isascii()) or iskeyword(name) or name in functions
            )
        ]
        pattern = (
            r"""(?P<text>'[^']*'|"[^"]*")|`[^`]+`"""
            rf"|(?<![\w.])(?:{'|'.join(bare) or '(?!)'})(?![\w.]|\s*\(|\s*=[^=])|(?P<R>{_R_WORDS})"
        )

        def replacement(match: re.Match[str]) -> str:
            if match[0] == f"{AS_TEXT}(" and self.version > 2:
                return f"{self.alias(AS_TEXT)}("
            if match["text"] or match["R"]:
                return match[0] if match[0] in covariates else _FROM_R.get(match[0], match[0])
            return self.alias(match[0])

        return re.sub(pattern, replacement, text)

    def name(self, word: str) -> str:
        """The covariate or the function that a word of the translation stands for."""
        return self.restored(word, exact=True).strip("`")

    def whole_factor(self, word: str) -> str:
        """The word by which formulaic shall know a covariate that is a factor of a term."""
        if self.version < 3:
            return self.name(word) if self.version == 1 else word
        name = self.name(word)
        return self.alias(name if name.isidentifier() and name != "Intercept" else f"`{name}`")

    def restored(self, text: str, exact: bool = False) -> str:
        """Undo the aliases. Unless `exact`, a name that is a whole factor has no backticks."""

        def written(match: re.Match[str]) -> str:
            if int(match[1]) >= len(self._written):
                return match[0]
            word = self._written[int(match[1])]
            if exact or self.version == 1:
                return word
            if word == AS_TEXT and text.startswith("(", match.end()):
                return "C"
            return word.strip("`") if text[match.start() - 1 : match.start()] in ":" else word

        return re.sub(rf"{self._prefix}(\d+)_", written, text)
