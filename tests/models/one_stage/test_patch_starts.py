import numpy as np
import pytest

import spomlib as sp


class Watched(sp.PatchPopulation):
    far_steps = 0

    def score(self, survey, rates, *args):
        self.far_steps += rates["r"].max() > 15
        assert self.far_steps <= 2, "one likelihood there takes seconds"
        return super().score(survey, rates, *args)


@pytest.mark.filterwarnings("ignore::spomlib.FitWarning")
def test_the_search_for_rickers_r_does_not_linger_among_vast_booms():
    seen = [10, 132, 1, 21, 175, 19, 154, 14, 162, 16]
    counts = np.repeat(seen, 2).reshape(1, -1, 2) - [0, 1]
    fit = Watched(sp.InfinitePatch(0.2, sp.Ricker(4.95), 100)).fit(counts)
    truth = sp.PatchPopulation(sp.InfinitePatch(0.1, sp.Ricker(5.5), 100))
    assert fit.log_likelihood > truth.log_likelihood(counts, abundance=10, detection=0.95)
