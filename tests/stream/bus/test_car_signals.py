"""The pack file's states and faults, matched to a DBC."""

import pytest
from pydantic import ValidationError

from stream.blocks import Quantity
from stream.bus.code_file import read_codes
from stream.errors import InputError
from tests.stream.bus.bench import by_channel, decoder, frames, message, number, payload, signal

DBC = (
    message(2, "Cells", signal("Cell", 0))
    + message(3, "Bms", number("State", 0, 4, kind="1-"), number("ImdOk", 8, 1), number("Error", 16))
    + message(4, "Bms_DTC", number("DTC_Code", 0))
    + message(5, "Vcu_DTC", number("DTC_Code", 0))
    + message(6, "Inverter", number("Word", 7, 64, kind="0+"))
    + '\nVAL_ 3 State 1 "No_Fault" 2 "FatalError" 9 "Stop button" ;'
    + '\nVAL_ 3 Error 0 "Cell fault" 1 "OK" 255 "SNA" ;\n'
)


def found(tmp_path, **signals):
    return decoder(tmp_path, DBC, cell_voltage="Cell", **signals)


def read(decoding, can_id, data):
    return list(by_channel(decoding.decode(frames((can_id, data))), Quantity.CAR_SIGNAL).values())


def test_a_state_is_read_as_its_labels_number_it_and_its_faults_are_found(tmp_path):
    decoding = found(tmp_path, states="State")
    assert read(decoding, 3, payload((9, 24))) == [9]  # the DBC calls it signed
    assert decoding.layout.car_signals[0].faults == {2}


def test_no_fault_is_what_the_labels_or_the_pack_file_say(tmp_path):
    decoding = found(tmp_path, faults=["Error", {"signal": "ImdOk", "ok": 1}])
    assert read(decoding, 3, payload((0, 8), (1, 8), (1, 8))) == [None, None]
    assert read(decoding, 3, payload((0, 8), (1, 8), (255, 8))) == [None, None]
    assert read(decoding, 3, payload((0, 24))) == [0, 0]


def test_namesakes_are_told_apart_by_their_messages(tmp_path):
    signals = found(tmp_path, faults=["Vcu_DTC.DTC_Code", "*.DTC_Code"]).layout.car_signals
    assert [(each.name, each.rank) for each in signals] == [("Vcu_DTC", 0), ("Bms_DTC", 1)]


def test_a_big_endian_word_of_64_bits_loses_none(tmp_path):
    decoding = found(tmp_path, faults={"signal": "Word", "bits": True})
    assert read(decoding, 6, (2**63 + 2**32 + 5).to_bytes(8, "big")) == [5, 2**31 + 1]


@pytest.mark.parametrize(
    "text",
    [
        "7,Opening\n0x18,BMS error\n",
        '\ufeffSeverity;DTC code;Origin;Name\r\n4;7;BMS;Opening\r\n1;24;BMS;"BMS error"\r\n;;;\r\n',
        "Version,3\nCode,Name,Origin\n5,,BMS\n7,Opening,BMS\n24,BMS error,BMS\n",
        "Our codes\n\nMeaning\tID\n Opening \t007\nBMS error\t24.0\n",
    ],
)
def test_a_file_of_codes_is_read_however_it_was_saved(tmp_path, text):
    (tmp_path / "codes.csv").write_text(text, encoding="utf-8", newline="")
    assert read_codes(tmp_path / "codes.csv") == {7: "Opening", 24: "BMS error"}


def test_an_optional_file_of_codes_may_be_missing_and_a_note_says_so(tmp_path):
    decoding = found(tmp_path, faults={"signal": "Error", "codes": "none.csv", "optional": True})
    assert any('no "none.csv"' in note for note in decoding.notes)


@pytest.mark.parametrize(
    ("signals", "says"),
    [
        ({"faults": "Eror"}, r"\[signals\] faults: no signal .* matches \"Eror\""),
        ({"faults": "DTC_Code"}, "Bms_DTC.DTC_Code"),
        ({"faults": {"signal": "Error", "codes": "none.csv"}}, "Correct `codes`"),
        ({"faults": {"signal": "Error", "severity": "DTC_Code"}}, "must name one signal that arrives with"),
        ({"faults": {"signal": "Error", "bits": {"64": "Top"}}}, "bits count from 0 to 63"),
        ({"faults": {"signal": "Error", "codes": {"one": "A"}}}, "must be a whole number with a label"),
        ({"states": {"signal": "State", "open": "Idle"}}, 'has no state "Idle". Its states are No_Fault'),
        ({"states": {"signal": "State", "open": 1, "closed": "no fault"}}, "both `closed` and `open`"),
    ],
)
def test_a_wrong_entry_is_refused_with_its_remedy(tmp_path, signals, says):
    with pytest.raises((InputError, ValidationError), match=says):
        found(tmp_path, **signals)
