"""What the verdict says came first, for a car whose story is scripted."""

import numpy as np
import pytest

from tests.stream.stops.car import DRIVE, FATAL, IDLE, LIMP, PRECHARGE, script

OPENS = {0: DRIVE, 20: IDLE}


def test_an_opening_at_rest_without_a_fault_is_an_ordinary_stop_and_precharge_is_none(car):
    run = car.run(
        script(load=(6, 15), state={0: IDLE, 1: PRECHARGE, 2: IDLE, 3: PRECHARGE, 5: DRIVE, 20: IDLE})
    )
    assert [event.label for event in run.of("contactor")] == ["open", "closed", "open"]
    assert (run.stop["time_s"], run.stop["earliest_s"]) == (20.02, 19.92)
    assert (run.summary["ended_by"], run.summary["ending"]["abnormal"]) == ("ordinary stop", False)
    assert [event.severity for event in run.of("stop")] == ["info"]


def test_a_fault_well_before_the_opening_comes_first_and_leads_the_verdict(car):
    run = car.run(script(state={0: DRIVE, 20: FATAL}, broken={18.5: 2}))
    assert run.summary["ended_by"] == "fault: BSPD"
    assert "First came a fault of the car's: BSPD (Broken), 1.5 s before" in run.summary["verdict"][0]
    assert (run.order("BSPD"), run.order("State = Fatal")) == ("before", "with")
    assert [(event.time_s, event.severity) for event in run.of("stop")] == [(22.1, "critical")]


def test_a_cell_limit_before_the_fault_that_it_raises_comes_first(car):
    run = car.run(script(state=OPENS, low=(17, 20), broken={19: 1}))
    assert run.summary["ended_by"] == "cell limit: cell 3 too low"
    assert run.text.index("cell 3 below 2.5 V") < run.text.index("IMD")


def test_a_pack_that_ran_empty_as_a_whole_blames_no_one_cell(car):
    run = car.run(script(state=OPENS, low=(17, 20), low_cells=(0, 2, 3)))
    assert run.summary["ended_by"] == "cell limit: most cells too low"
    assert "3 of the 4 cells below 2.5 V" in run.text


def test_things_closer_than_their_periods_have_no_order(car):
    """The slow flag is read at 18.02 and 20.02 s, so it may have risen before the fault at 19 s."""
    run = car.run(script(state={0: DRIVE, 19.9: IDLE}, load=(2, 19.9), broken={19: 2}, slow={19.5: 1}))
    assert run.order("Insulation") == "with"
    opening, others, *_ = run.summary["verdict"]
    assert opening.endswith("Among the first came a fault of the car's: BSPD (Broken), 0.9 s before.")
    assert others.startswith("As early, in no known order: Insulation")


def test_a_fault_after_the_opening_is_not_blamed(car):
    run = car.run(script(state=OPENS, broken={20.6: 2}))
    assert (run.stop["first"], run.order("BSPD")) == ("cannot tell", "after")
    assert run.summary["ended_by"] == "opened under load"
    assert "cannot tell why" in run.text
    assert car.run(script(state=OPENS, load=(2, 15), broken={20.6: 2})).summary["ended_by"] == "ordinary stop"


@pytest.mark.parametrize("since_s", [0, 4])
def test_a_standing_fault_is_named_but_not_blamed_and_hides_no_new_bit(car, since_s):
    run = car.run(script(state=OPENS, broken={since_s: 1}))
    assert (run.stop["first"], run.order("IMD")) == ("cannot tell", "standing")
    assert "Already standing: IMD" in run.text
    assert car.run(script(state=OPENS, broken={since_s: 1, 19: 3})).summary["ended_by"] == "fault: BSPD"


def test_a_fault_that_came_and_went_while_the_car_drove_on_is_no_part_of_the_stop(car):
    run = car.run(script(state=OPENS, load=(2, 18), broken={12: 2, 12.3: 0}))
    assert run.summary["ended_by"] == "ordinary stop"
    assert "Under load the car also reported: BSPD (Broken) at 0:12" in run.text


def test_a_code_sent_once_counts_and_a_warning_leads_only_under_load(car):
    fatal = car.run(script(state=OPENS, codes=[(19.0, 9, 1)]))
    assert "Overheat (DTC_Code code 9, DTC_Data 7), 1.0 s before" in fatal.text
    assert [event.severity for event in fatal.of("car_fault")] == ["warning", "cleared"]
    warning = [(19.95, 8, 4)]
    assert car.run(script(state=OPENS, codes=warning)).summary["ended_by"] == "warning: DTC_Code code 8"
    assert car.run(script(state=OPENS, load=(2, 15), codes=warning)).summary["ended_by"] == "ordinary stop"


def test_a_code_that_the_car_drove_through_stops_neither_the_load_nor_the_car(car):
    run = car.run(script(state=OPENS, load=(2, 14), codes=[(11.5, 9, 1)]))
    assert run.stop["ended_by"] == "ordinary stop"


def test_a_code_that_is_sent_again_much_later_is_new(car):
    assert car.run(script(state=OPENS, codes=[(3.0, 9, 1), (19.0, 9, 1)])).order("Overheat") == "before"


def test_both_ends_of_a_64_bit_word_are_read(car):
    run = car.run(script(state=OPENS, word={15: 2**63, 18: 2**63 + 1}))
    assert [event.label for event in run.of("car_fault")] == ["Top", "Word bit 0"]


def test_a_log_that_simply_ends_shows_no_stop(car):
    run = car.run(script(load=(2, 99), broken={29: 2}))
    assert (run.summary["stops"], run.summary["ended_by"]) == ([], "log ends under load")
    assert not run.summary["ending"]["abnormal"]
    assert "does not show how the run ended" in run.text
    assert "BSPD" in run.text


def test_an_opening_in_the_last_frame_is_still_told(car):
    run = car.run(script(20.05, state=OPENS, broken={19: 2}))
    assert run.summary["ended_by"] == "fault: BSPD"


def test_a_car_that_never_closes_its_contactors_says_what_stood(car):
    run = car.run(script(load=(0, 0), state={0: IDLE}, broken={0: 1}))
    assert run.summary["ended_by"] == "never closed"
    assert "IMD" in run.text


def test_without_a_contactor_signal_the_end_of_the_load_is_a_stop_only_beside_a_fault(car):
    run = car.run(script(broken={19: 2}), {"contactor": None})
    assert (run.stop["seen"], run.summary["ended_by"]) == ("load ended", "fault: BSPD")
    assert "contactor" not in run.text
    assert run.summary["ending"]["missing"].endswith("set [signals] contactor.")
    assert car.run(script(), {"contactor": None}).summary["stops"] == []


def test_a_load_that_ends_says_what_the_contactor_signal_did(car):
    assert "stayed closed" in car.run(script(broken={19: 2})).text
    assert "fell silent" in car.run(script(state={0: DRIVE, 20: None}, broken={19: 2})).text


def test_without_fault_signals_no_stop_is_called_ordinary(car):
    run = car.run(script(state=OPENS, load=(2, 15)), {"faults": None})
    assert (run.stop["first"], run.summary["ended_by"]) == ("cannot tell", "opened at rest")
    fatal = car.run(script(state={0: DRIVE, 20: FATAL}, load=(2, 15)), {"faults": None})
    assert fatal.summary["ended_by"] == "fault: State = Fatal"


def test_a_state_that_is_neither_is_a_stop_only_if_the_load_ends(car):
    limps_on = car.run(script(state={0: DRIVE, 10: LIMP, 20: IDLE}))
    assert limps_on.stop["time_s"] == 20.02
    assert "(State = Limp)" in car.run(script(state={0: DRIVE, 20: LIMP})).text


def test_current_that_flows_on_contradicts_an_opening(car):
    run = car.run(script(state={0: DRIVE, 10: IDLE}, broken={9: 2}))
    assert run.stop["first"] == "cannot tell"
    assert "still flowed" in run.text


def test_a_fault_at_the_next_boot_is_not_blamed_for_an_opening_that_was_not_logged(car):
    rows = script(40, load=(2, 10), state={0: DRIVE, 20: IDLE}, broken={20: 2})
    run = car.run([row for row in rows if not 18 < row[0] < 30])
    assert (run.summary["ended_by"], run.summary["ending"]["abnormal"]) == ("opened unseen", False)
    assert "between 0:18 and 0:30" in run.text
    assert "BSPD" not in run.text


def test_a_shutdown_still_leads_when_the_car_has_run_again(car):
    first = script(25, load=(2, 10), state={0: DRIVE, 10: FATAL, 15: IDLE, 20: DRIVE}, broken={9: 2, 15: 0})
    second = [(time_s + 25, *rest) for time_s, *rest in script(15, load=(1, 6), state={0: DRIVE, 10: IDLE})]
    run = car.run(first + second)
    assert run.summary["ended_by"] == "ordinary stop"
    assert "BSPD" in run.summary["verdict"][0]
    assert "also stopped at 0:35 (ordinary stop)" in run.text
    assert [event.severity for event in run.of("stop")] == ["critical", "cleared", "info"]


def test_a_table_gives_the_same_story_with_a_codes_severity_in_a_row_of_its_own(car):
    time_s = np.sort(np.concatenate([np.arange(0, 30, 0.1), np.full(6, 19.05)]))
    own = np.flatnonzero(time_s == 19.05)
    current_a = (4 + np.sin(3 * time_s)) * ((time_s > 2) & (time_s < 20))
    columns = {"Current": current_a, "State": np.where(time_s < 20, DRIVE, IDLE).astype(float)}
    columns |= {f"Cell{n}": 3.6 + n / 100 - 0.03 * current_a for n in range(1, 5)}
    for at, (name, values) in enumerate(
        {"DTC_Code": (8, 9), "DTC_Level": (4, 1), "DTC_Data": (0, 5)}.items()
    ):
        columns[name] = np.full(len(time_s), np.nan)
        columns[name][own[at::3]] = values
    faults = {"signal": "DTC_Code", "severity": "DTC_Level", "warning": 4, "detail": "DTC_Data"}
    run = car.run_table(time_s, columns, {"faults": faults})
    assert [(event.label, event.severity) for event in run.of("car_fault")][:2] == [
        ("DTC_Code code 8", "info"),
        ("DTC_Code code 9", "warning"),
    ]
    assert "First came a fault of the car's: DTC_Code code 9 (DTC_Data 5)" in run.text


def test_a_current_that_the_voltages_have_not_borne_out_is_no_load(car):
    rows = script(1.5, load=(0, 0), state={0: IDLE})
    false = [
        (t, i, (30 + round(20 * t) % 2).to_bytes(2, "little") if i == 1 else data) for t, i, data in rows
    ]
    assert car.run(false).summary["ended_by"] == "never closed"
