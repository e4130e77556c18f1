import pytest

from stream.service.budget import Budget


@pytest.mark.parametrize(
    ("tick_s", "upkeep_s", "overruns"), [(0.05, 0.03, 0), (0.05, 0.05, 1), (0.2, 0.05, 1)]
)
def test_a_tick_and_the_upkeep_after_it_share_one_budget(tick_s, upkeep_s, overruns):
    budget = Budget(0.1)
    budget.record(0.01, tick_s, ticks=1)
    budget.record_upkeep(upkeep_s)

    status = budget.status()
    assert status["overruns"] == overruns
    assert status["tick_max_ms"] == pytest.approx(1000 * tick_s)
    assert status["upkeep_ms"] == pytest.approx(1000 * upkeep_s)
