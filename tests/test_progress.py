import io
import sys
import time

import pytest

from spomlib.common import progress as waiting


class Terminal(io.StringIO):
    def isatty(self):
        return True


def written(monkeypatch, stream, patience=0.0, quiet=""):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(waiting, "PATIENCE", patience)
    monkeypatch.setenv("SPOMLIB_QUIET", quiet)
    with (
        waiting.progress("outer", items=range(3)) as outer,
        waiting.progress("inner", items="ab") as inner,
    ):
        assert [*outer, *inner] == [0, 1, 2, "a", "b"]
    return stream.getvalue()


def test_a_terminal_shows_the_outermost_bar(monkeypatch):
    for _ in range(2):
        text = written(monkeypatch, Terminal())
        assert "outer" in text
        assert "inner" not in text


@pytest.mark.parametrize(
    ("stream", "options"),
    [(io.StringIO, {}), (Terminal, {"patience": 60}), (Terminal, {"quiet": "1"})],
)
def test_logs_short_work_and_quiet_runs_show_nothing(monkeypatch, stream, options):
    assert not written(monkeypatch, stream(), **options)


def test_a_bar_counts_each_item_once_though_its_clock_is_kept_running(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(waiting, "PATIENCE", 0.0)
    monkeypatch.setenv("SPOMLIB_QUIET", "")
    with waiting.progress("draws", items=range(5)) as bar:
        counted = []
        for _ in bar:
            time.sleep(1.1 * bar.mininterval)
            waiting.evaluated()
            counted.append(bar.n)
    assert counted == [0, 1, 2, 3, 4]
