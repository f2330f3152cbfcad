import numpy as np
import pytest

import staqr
from staqr.runtime import memory
from tests.support import default, toy

TAUS = np.arange(1, 5001) / 5001


@pytest.mark.parametrize("scale", ["calibrated", "estimate"])
@pytest.mark.parametrize("function", [staqr.fit, staqr.cross_validate])
def test_thousands_of_levels_are_warned_of_before_any_is_fitted(function, scale, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**10)
    # Warnings are errors in these tests, so this one ends the call.
    with pytest.raises(staqr.StaqrWarning, match=r"5,000 times as long .* [\d.]+ [GM]B of memory"):
        function("y ~ x", toy(), tau=TAUS, scale=scale)


def test_they_are_refused_if_they_cannot_fit_in_memory(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**9)
    with pytest.raises(staqr.StaqrError, match=r"5,000 levels, which need at least 1\.4 GB"):
        default("y ~ x", toy(), tau=TAUS)
