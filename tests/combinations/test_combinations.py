"""Features in pairs. `make combinations` runs all cases, on two virtual devices, and `make test` a few of them."""

import os

import jax
import pytest

from tests.combinations import gaussian_runs, pairing

CASES = pairing.covering(int(os.environ.get("COMBINATIONS_SEED", 0)))
_CHEAP = [case for case in CASES if case["devices"] == 1 and case["law"] in (*gaussian_runs.CLOSED_FORMS, "driven")]
SLICE = [case for case in _CHEAP if case["target"] != "trained" and not (case["grad"] or case["energetics"])][:3]


def test_every_two_features_meet():
    assert set().union(*map(pairing.pairs_in, CASES)) == set(pairing.possible_pairs())
    assert not any(map(pairing.is_refused, CASES))


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[] if case in SLICE else pytest.mark.combinations) for case in CASES],
    ids=pairing.label,
)
def test_the_samples_are_the_gaussian(case, tmp_path):
    assert jax.device_count() >= case["devices"], "Set JAX_NUM_CPU_DEVICES=2."
    gaussian_runs.check(case, tmp_path)


def test_the_oracle_fails_a_law_outside_its_range(tmp_path, monkeypatch):
    monkeypatch.setattr(gaussian_runs, "CLOSED_FORMS", ())
    case = {name: values[0] for name, values in pairing.FEATURES.items()} | {"law": "fox"}
    with pytest.raises(AssertionError), pytest.warns(gaussian_runs.aj.ActivejaxWarning):
        gaussian_runs.check(case, tmp_path)


@pytest.mark.combinations
@pytest.mark.parametrize(
    ("case", "words"), [pytest.param(*both, id=pairing.label(both[0])) for both in pairing.refused_cases()]
)
def test_what_cannot_go_together_is_refused(case, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        gaussian_runs.run_case(case, tmp_path)
