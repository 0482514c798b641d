"""The `spomlib` command. Nothing heavy is imported until the arguments are known to be good.

`arguments` holds the flags, and rewrites the library's messages in terms of them. `commands` runs
``fit`` and ``simulate``. `findings` gathers what is told beyond the estimates, such as the trend,
and `landscape` adds to that for patches on a map. `tables` formats the results as text, and
`report` as one HTML page.

Start with `fit`, in `commands`.
"""

import os
import sys
import warnings
from collections.abc import Sequence

from .arguments import as_flags, parser


def main(argv: Sequence[str] | None = None) -> int:
    options = parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A console's code page may lack a letter of a label.
            stream.reconfigure(errors="backslashreplace")
    try:
        from . import commands

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            getattr(commands, options.command)(options)
        sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except (ValueError, OverflowError) as error:
        _say("error", error)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _say(kind: str, message: object) -> None:
    print(f"spomlib: {kind}: {as_flags(str(message))}", file=sys.stderr)
