import numpy as np
import pytest
from scipy import stats

from spomlib import book


@pytest.mark.parametrize(
    "failing",
    [
        lambda: book.check("id", "what", {"a": [1, 2], "b": [1, 2.1]}, atol=0.05),
        lambda: book.check("id", "what", {"a": np.nan, "b": np.nan}, atol=1),
        lambda: book.check("id", "what", {"a": 1, "b": np.inf}, rtol=0.1),
        lambda: book.check_bound("id", "what", {"a": [1, 3], "b": [2, 2]}),
        lambda: book.check_differs("id", "what", {"a": 1, "b": 1.1}, by=0.2),
        lambda: book.check_rate("id", "what", [1, 2, 4], [1, 0.5, 0.25], slope=-0.5, atol=0.1),
        lambda: book.check_rate("id", "what", [1, 2, 4], [0, 0, 0], slope=-0.5, atol=0.1),
    ],
)
def test_a_false_claim_raises(failing):
    with pytest.raises(book.CheckFailed, match="✗ id: what"):
        failing()


def test_a_check_that_could_not_fail_is_refused():
    with pytest.raises(ValueError, match="empty"):
        book.check("id", "what", {"a": [], "b": []})
    with pytest.raises(ValueError, match="finite"):
        book.check("id", "what", {"a": 1, "b": 2}, atol=np.inf)


@pytest.mark.parametrize("p", [1e-7, 0.01, 0.5])
def test_a_frequency_raises_a_false_alarm_once_in_a_million(p):
    k = np.arange(5001)
    beyond = np.abs(k / 5000 - p) > book.frequency_tolerance(p, 5000)
    assert 1e-11 < stats.binom.pmf(k[beyond], 5000, p).sum() <= 1e-6


def test_the_seed_shift_changes_the_stream(monkeypatch):
    first = book.rng(1).random()
    assert book.rng(1).random() == first
    monkeypatch.setenv("SPOMLIB_SEED_SHIFT", "3")
    assert book.rng(1).random() != first
