import pytest
from differential import FAMILIES, draw, judge

CASES = [(family, 0) for family in FAMILIES] + [("rescaled", seed) for seed in (10, 31, 33, 37)]
CASES += [("degenerate", seed) for seed in (1, 2, 3)]
CASES += [(f"{kind}_stores_and_fleets", s) for kind in ("rescaled", "degenerate") for s in (1, 2)]


@pytest.mark.parametrize(("family", "seed"), CASES)
def test_every_claim_about_a_random_plant_is_true(family, seed):
    finding, excess = judge(draw(family, seed))
    assert finding is None and excess < 1e-4
