import pytest

pytest.register_assert_rewrite("tests.combinations.gaussian_runs")
