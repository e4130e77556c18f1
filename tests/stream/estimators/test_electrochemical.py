"""The electrochemical estimators on cells that follow their own model: signs, guards and outputs."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from benchmarks.papers.measured import m50t_cycle
from benchmarks.protocol import trials
from benchmarks.scoring import run_trial, score
from replay.calibrate.electrochemical.enhanced import changed
from replay.calibrate.electrochemical.lg_m50 import lg_m50
from replay.calibrate.writing import cell_text
from replay.evaluate.single_cell import single_cell_pack
from stream.blocks import Flag
from stream.config.cell import load_cell
from stream.errors import InputError
from stream.estimators.registry import ELECTROCHEMICAL, create_estimator
from stream.models.circuit import build_circuit, ocv
from stream.models.electrochemical.particle import finite_volume_particle
from stream.models.electrochemical.response import held_load, spme_response
from stream.models.electrochemical.spme import build_spme
from stream.models.electrochemical.wear import wear_at
from stream.sampling.aligned import aligned_ticks
from tests.support.made_up import made_up_cell, made_up_pack

pytestmark = pytest.mark.xdist_group("electrochemistry")
CELL = load_cell("lg-m50")
MODEL = build_spme(lg_m50(), finite_volume_particle())
FADED_AH = wear_at(MODEL.wear, 0.06, 1.0).capacity_ah
_TIME_S = np.arange(3600.0)
WAVES_A = 5 * np.sin(2 * np.pi * _TIME_S / 20) + 5 * np.sin(2 * np.pi * _TIME_S / 67)
TWO_ELECTRODES = ("interconnected", "rom-kalman")


def new(name, parallel=1, **tuning):
    pack = made_up_pack(
        CELL, estimator=name, series=1, parallel=parallel, rate_hz=1, tuning={"cross_check": False, **tuning}
    )
    return create_estimator(pack, 1)


def ticks(current_a, soc, fade=0.0, celsius=25.0, joint_ohm=0.0, **changes):
    model = build_spme(changed(lg_m50(), changes), finite_volume_particle())
    voltage_v = spme_response(model, held_load(current_a, 1.0, celsius), soc, fade)["voltage_v"]
    return aligned_ticks(current_a, voltage_v - joint_ohm * current_a, celsius, 1.0)


def final_capacity_ah(given_ticks):
    return new("interconnected", start_soc=0.35, start_soh=1.076).step(given_ticks).capacity_ah[-1, 0]


@pytest.mark.parametrize(
    ("name", "option"),
    [("shell-svsf", "--shell"), ("interconnected", "--electrochemistry lg-m50"), ("rom-kalman", "--electro")],
)
def test_a_cell_file_without_the_parameters_says_how_to_get_them(name, option):
    with pytest.raises(InputError, match=f"packlens fit FILE... --cell made-up {option}"):
        create_estimator(made_up_pack(made_up_cell(), estimator=name), 4)


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        (
            "radius_m = 5.86e-06",
            "radius_m = 5.86",
            r"\[electrochemistry.anode\] radius_m: the value should be less",
        ),
        ("full = 0.910618", "full = 0.01", "Swap them"),
        ("potential_v = [", "potential_v = [3.0,", "one potential for each stoichiometry"),
        ("[10.0, 50.0]", "[50.0, 10.0]", "lower temperature first"),
        ("slow_ohm", "slow_ohms", r'\[shell\] slow_ohms: unknown key. Did you mean "slow_ohm"'),
    ],
)
def test_a_slip_in_the_cell_file_is_named(before, after, message, tmp_path):
    (tmp_path / "cell.toml").write_text(cell_text(CELL).replace(before, after, 1), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        load_cell(tmp_path / "cell.toml")


@pytest.mark.parametrize(("fade", "capacity_ah"), [(0.0, 5.153), (0.06, FADED_AH)])
def test_the_observer_finds_its_own_models_capacity(fade, capacity_ah):
    assert final_capacity_ah(ticks(WAVES_A, 0.8, fade)) == approx(capacity_ah, rel=1e-4)


def test_whatever_adds_resistance_reads_as_fade():
    assert final_capacity_ah(ticks(WAVES_A, 0.8, joint_ohm=0.001)) / 5.153 - 1 == approx(-0.005, abs=0.001)
    conductive = ticks(WAVES_A, 0.8, 0.06, **{"sei.conductivity_s_per_m": 1e-5})
    assert final_capacity_ah(conductive) / FADED_AH - 1 == approx(0.029, abs=0.004)


def test_with_the_capacity_given_the_observer_finds_the_seis_conductivity():
    observer = new("interconnected", adapt_sei=True, start_soh=FADED_AH / 5.153)
    found = observer.step(ticks(WAVES_A, 0.8, 0.06, **{"sei.conductivity_s_per_m": 2.5e-6}))
    assert found.parameters["sei_conductivity_s_per_m"][-1, 0] == approx(2.5e-6, rel=0.02)
    assert found.capacity_ah == approx(FADED_AH, rel=1e-4)


@pytest.mark.parametrize(("soc", "low", "high"), [(0.3, 0.9, 1.1), (0.8, 0.05, 0.3)])
def test_diffusivity_shows_off_graphites_plateau_and_not_on_it(soc, low, high):
    found = new("interconnected", start_diffusivity=0.1, diffusivity_gain=0.05).step(ticks(WAVES_A, soc))
    assert low < found.parameters["anode_diffusivity_m2_per_s"][-1, 0] / 3.3e-14 < high


def test_the_svsf_converges_at_rest_and_the_surface_leads_under_load():
    rested = aligned_ticks(np.zeros(300), np.full(300, ocv(build_circuit(CELL), 0.34, 25.0)), 25.0, 1.0)
    svsf = new("shell-svsf", start_soc=0.5)
    found = svsf.step(rested)
    assert found.soc[-1, 0] == approx(0.34, abs=0.005)
    assert found.parameters["critical_surface_charge"] == approx(found.soc)
    loaded = svsf.step(aligned_ticks(np.full(600, 5.0), np.full(600, np.nan), 25.0, 1.0))
    lead = loaded.soc[-1, 0] - loaded.parameters["critical_surface_charge"][-1, 0]
    assert lead == approx(5 / 3600 / CELL.capacity_ah * CELL.shell.diffusion_s / 15, rel=0.2)


def test_rom_kalman_learns_capacity_between_rests_and_not_before():
    current_a = np.repeat([0.0, 4.0, 0.0], [300, 2400, 400])
    small = ticks(current_a, 0.9, area_m2=0.9 * 0.1027)
    found = new("rom-kalman").step(small)
    assert found.capacity_ah[:2700] == approx(5.153, rel=1e-3)
    assert found.capacity_std_ah[2699] == approx(found.capacity_std_ah[0])
    assert found.capacity_ah[-1, 0] == approx(0.9 * 5.153, abs=2 * found.capacity_std_ah[-1, 0])
    assert found.capacity_std_ah[-1, 0] < 0.03 * 5.153


def test_without_a_thermometer_rom_kalman_models_the_warming():
    known = ticks(np.full(1500, 7.0), 0.95)
    unknown = replace(known, temperature_known=np.zeros(1500, dtype=bool))
    assert new("rom-kalman").step(known).parameters["modelled_temperature_c"] == approx(25.0)
    # About 7 A times 0.26 V, into 0.0531 W/K, for 1.33 time constants
    warmed_c = new("rom-kalman").step(unknown).parameters["modelled_temperature_c"][-1, 0]
    assert warmed_c == approx(25 + 1.8 / 0.0531 * 0.736, abs=4)


@pytest.mark.parametrize("name", ELECTROCHEMICAL)
def test_sustained_high_current_is_flagged_and_holds_adaptation(name):
    current_a = np.concatenate([0.5 * WAVES_A[:300], 19 + 0.5 * WAVES_A[:300], np.zeros(300)])
    given_ticks = ticks(current_a, 0.9)
    given_ticks.voltage_v[450:600, 0] -= 0.01 * current_a[450:600]
    estimator = new(name)
    found = estimator.step(given_ticks)
    outside = found.flags[:, 0] & Flag.OUTSIDE_MODEL > 0
    assert outside[450:600].all()
    assert not outside[:300].any()
    assert not outside[-100:].any()
    reference_ohm = (found.resistance_ohm * found.soh_resistance)[450:600]
    assert np.ptp(found.resistance_ohm[450:600] - reference_ohm) < 1e-12
    assert found.soc[449, 0] - found.soc[599, 0] == approx(current_a[450:600].sum() / 3600 / 5.153, abs=0.01)


@pytest.mark.parametrize("name", ELECTROCHEMICAL)
@settings(max_examples=15)
@given(seed=st.integers(0, 2**31), amps=st.floats(0, 1e4), celsius=st.floats(-60, 150))
def test_nonsense_never_gives_nan_or_a_negative_concentration(name, seed, amps, celsius):
    random = np.random.default_rng(seed)
    current_a = amps * np.repeat(random.uniform(-1, 1, 10), 20)
    found = new(name).step(aligned_ticks(current_a, random.uniform(1.0, 5.0, 200), celsius, 1.0))
    for column in (found.soc, found.resistance_ohm, *found.parameters.values(), *found.shared.values()):
        assert np.isfinite(column).all()
    assert all(column.min() >= 0 for key, column in found.parameters.items() if "surface" in key)


@pytest.mark.parametrize("name", TWO_ELECTRODES)
def test_hard_regeneration_uses_up_the_margin_in_one_event(name):
    lap_a = np.repeat([4.0, -12.0, 0.0], [30, 5, 25])
    found = new(name).step(ticks(np.concatenate([np.zeros(30), np.tile(lap_a, 4), np.zeros(320)]), 0.85))
    assert [(e.kind, e.severity) for e in found.events] == [
        ("plating_margin", s) for s in ("warning", "cleared")
    ]
    assert found.events[0].time_s == approx(60, abs=2)
    assert all("modelled" in event.message for event in found.events)
    assert found.shared["modelled_plating_charge_ah"][-1] == approx(4 * 5 * 12 / 3600, rel=0.25)
    assert (
        found.shared["modelled_plating_margin_min_v"][-1]
        == found.parameters["modelled_plating_margin_v"].min()
    )
    assert all(key.startswith("modelled_") for key in found.shared)


@pytest.mark.parametrize("name", TWO_ELECTRODES)
def test_the_same_current_is_harmless_to_a_larger_pack_and_a_wrong_start_raises_no_alarm(name):
    gentle = ticks(np.tile(np.repeat([-4.0, 2.0], [5, 20]), 8), 0.45)
    shared = replace(gentle, current_a=3 * gentle.current_a, paired_current_a=3 * gentle.paired_current_a)
    one = new(name, start_soc=0.9).step(gentle)
    three = new(name, 3, start_soc=0.9).step(shared)
    assert one.events == three.events == ()
    for key, column in one.shared.items():
        assert three.shared[key] == approx(column, rel=1e-3)


def test_exposure_is_each_runs_own_and_age_and_losses_carry_on():
    def exposure(celsius, estimator):
        return estimator.step(ticks(WAVES_A[:600], 0.5, celsius=celsius))

    first = new("rom-kalman", cell_age_days=0.001)
    young = exposure(25.0, first)
    second = new("rom-kalman", cell_age_days=0.001)
    for key, array in first.state.items():
        second.state[key][...] = array
    second.begin_run()
    older = exposure(25.0, second)
    sei = [run.shared["modelled_sei_exposure"][-1] for run in (young, older)]
    roots = np.sqrt(86.4 + np.array([0, 600, 1200]))
    assert sei == approx(9.26e-6 * np.diff(roots), rel=0.01)
    assert older.parameters["modelled_sei_loss"][-1, 0] == approx(sum(sei))
    hot = exposure(45.0, new("rom-kalman", cell_age_days=0.001))
    assert hot.shared["modelled_lam_exposure"][-1] == approx(
        2.72 * young.shared["modelled_lam_exposure"][-1], rel=0.02
    )


@pytest.mark.parametrize("name", ELECTROCHEMICAL)
def test_a_measured_cell_that_has_faded_is_followed_on_a_cycle_that_no_fit_saw(name, data):
    (trial,) = trials(m50t_cycle(data), ("aged",))
    found = score(trial, run_trial(trial, single_cell_pack("lg-m50t", name, rate_hz=1)))
    assert found.mean_error < (2.6 if name == "interconnected" else 2.0)
    assert name != "rom-kalman" or found.covered > 0.9
    assert name == "shell-svsf" or abs(found.capacity_error) < 0.04
