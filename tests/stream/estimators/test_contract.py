"""What every estimator in the registry must do."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from replay.run.source import open_run
from stream.columns import ESTIMATE_COLUMNS
from stream.config.cell import load_cell
from stream.config.pack import load_pack
from stream.estimators.learned import Learned
from stream.estimators.registry import ELECTROCHEMICAL, ESTIMATORS, create_estimator, estimator_class
from stream.models.circuit import build_circuit, step_resistance, terminal_voltage
from stream.sampling.aligned import aligned_ticks
from tests.support.made_up import made_up_pack
from tests.support.toy_car import joined, racing, sliced

CELLS = 4
ENDURANCE_PACK = Path(__file__).parents[2] / "packs" / "formulaslug-endurance.toml"
LEARN_NOTHING = ("coulomb", "svsf")
# One parameter sets both capacity and resistance, and capacity decides it.
ONE_PARAMETER = ("imm-svsf", "interconnected")
# One worker takes all of an estimator's tests, so that its kernels are compiled once.
pytestmark = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in ESTIMATORS]
)


def cell_name(name):
    return "lg-m50" if name in ELECTROCHEMICAL else "samsung-30t"


def new(name, cells=CELLS, **settings):
    pack = made_up_pack(load_cell(cell_name(name)), estimator=name, series=cells, **settings)
    return create_estimator(pack, cells)


def unscreened(name):
    """The [tuning] that shows a filter's own figures, before the readings have borne them out."""
    return {"cross_check": False} if "cross_check" in estimator_class(name).default_tuning else {}


def bare(name):
    return new(name, tuning=unscreened(name))


@cache
def drive(cell, load=0.3, soc=0.75, count=900):
    """Ticks of cells that follow their cell file but for noise, and the true SOC at the end."""
    circuit = build_circuit(load_cell(cell))
    current_a = load * racing(0.1 * np.arange(count)) * (np.arange(count) >= 20)
    branch_a = np.zeros(len(circuit.tau_s))
    voltage_v = np.empty((count, CELLS))
    soc = soc + 0.02 * np.arange(CELLS)
    for t in range(count):
        branch_a += (current_a[t] - branch_a) * (1 - np.exp(-0.1 / circuit.tau_s))
        soc = soc - current_a[t] * 0.1 / 3600 / circuit.capacity_ah
        voltage_v[t] = [terminal_voltage(circuit, z, 25.0, current_a[t], branch_a, 0.0) for z in soc]
    voltage_v += np.random.default_rng(0).normal(0, 0.001, voltage_v.shape)
    return aligned_ticks(current_a, voltage_v, 25.0, 0.1), soc


def with_voltages(ticks, change):
    voltage_v = ticks.voltage_v.copy()
    change(voltage_v)
    return replace(ticks, voltage_v=voltage_v, latest_voltage_v=voltage_v)


def eventful(name):
    """Sparse readings, a late first one, and a gap."""
    ticks, _ = drive(cell_name(name))

    def thin(voltage_v):
        voltage_v[np.random.default_rng(1).random(voltage_v.shape) < 0.5] = np.nan
        voltage_v[:50, 2] = np.nan

    return replace(with_voltages(ticks, thin), gap_s=np.where(np.arange(len(ticks)) == 600, np.inf, 0.0))


def columns(*blocks):
    """Every published array of some blocks of estimates, by name."""
    parts = [
        {key: value for key, value in vars(block).items() if isinstance(value, np.ndarray)}
        | dict(block.parameters)
        | dict(block.shared)
        for block in blocks
    ]
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def assert_same(a, b):
    assert a.keys() == b.keys()
    for key in a:
        np.testing.assert_allclose(a[key], b[key], rtol=1e-9, atol=1e-12, err_msg=key)


def test_it_follows_a_cell_that_obeys_its_cell_file(name):
    ticks, soc = drive(cell_name(name))
    np.testing.assert_allclose(new(name).step(ticks).soc[-1], soc, atol=0.05)


@pytest.mark.parametrize("size", [1, 7, 256])
def test_block_size_changes_nothing(name, size):
    ticks = eventful(name)
    estimator = new(name)
    whole = new(name).step(ticks)
    blocks = [estimator.step(sliced(ticks, slice(i, i + size))) for i in range(0, len(ticks), size)]
    assert_same(columns(whole), columns(*blocks))
    assert whole.events == tuple(event for block in blocks for event in block.events)


def test_restored_state_carries_on_exactly(name):
    ticks = eventful(name)
    first = new(name)
    second = new(name)
    first.step(sliced(ticks, slice(400)))
    for key, values in second.state.items():
        values[...] = first.state[key]
    rest = sliced(ticks, slice(400, None))
    assert_same(columns(first.step(rest)), columns(second.step(rest)))


def test_one_bad_cell_does_not_spoil_the_others(name):
    ticks, _ = drive(cell_name(name))

    def spoil(voltage_v):
        voltage_v[100:, 0] = np.random.default_rng(2).uniform(2.0, 4.5, len(voltage_v) - 100)

    estimator = new(name)
    spoiled = estimator.step(with_voltages(ticks, spoil))
    sound = new(name).step(ticks)
    np.testing.assert_allclose(
        spoiled.soc[:, 1:], sound.soc[:, 1:], atol=0.01 if estimator.pools_cells else 1e-12
    )


def test_a_cell_is_unknown_until_its_first_reading_and_finite_from_then_on(name):
    ticks = eventful(name)
    estimates = bare(name).step(ticks)
    seen = np.maximum.accumulate(np.isfinite(ticks.voltage_v))
    np.testing.assert_array_equal(np.isfinite(estimates.soc), seen)
    for column in ESTIMATE_COLUMNS:
        values = getattr(estimates, column)
        assert values is None or (np.isfinite(values[seen]).all() and (values[seen] >= 0).all()), column


def test_a_silent_cell_carries_on_from_the_current_with_no_more_certainty(name):
    ticks, _ = drive(cell_name(name))
    estimates = new(name).step(with_voltages(ticks, lambda voltage_v: voltage_v[300:, 1].fill(np.nan)))
    moved = -ticks.current_a[301:].sum() * 0.1 / 3600 / load_cell(cell_name(name)).capacity_ah
    assert estimates.soc[-1, 1] - estimates.soc[300, 1] == pytest.approx(moved, abs=0.006)
    if estimates.soc_std is not None and not new(name).pools_cells:
        assert estimates.soc_std[-1, 1] > estimates.soc_std[300, 1]


def test_rest_teaches_nothing_of_capacity_and_moves_no_soc(name):
    ticks, soc = drive(cell_name(name), load=0.0, count=3000)
    estimates = bare(name).step(ticks)
    np.testing.assert_allclose(estimates.soc[-1], soc, atol=0.02)
    if estimates.capacity_ah is not None:
        np.testing.assert_allclose(estimates.capacity_ah[-1], estimates.capacity_ah[0], rtol=0.002)
    if estimates.capacity_std_ah is not None:
        assert (estimates.capacity_std_ah[-1] >= 0.999 * estimates.capacity_std_ah[0]).all()


def test_a_pack_that_was_charged_during_a_gap_is_noticed(name):
    before, _ = drive(cell_name(name), soc=0.4)
    after, soc = drive(cell_name(name), soc=0.85)
    after = replace(after, gap_s=np.where(np.arange(len(after)) == 0, np.inf, 0.0))
    np.testing.assert_allclose(new(name).step(joined([before, after])).soc[-1], soc, atol=0.05)


def test_it_recovers_from_a_current_that_is_withdrawn(name):
    sound, soc = drive(cell_name(name), load=0.0, count=3000)
    tick = np.arange(len(sound))
    false_a = np.where((tick >= 100) & (tick < 2500), 6.0, 0.0)
    ticks = replace(
        sound,
        current_a=false_a,
        paired_current_a=np.tile(false_a[:, None], CELLS),
        current_confirmed=(tick < 100) | (tick >= 2500),
        current_withdrawn=tick == 2500,
        true_charge_ah=np.zeros(len(sound)),
    )
    found = bare(name).step(ticks)
    np.testing.assert_allclose(found.soc[-1], soc, atol=0.02)
    for values in (found.capacity_ah, found.resistance_ohm):
        if values is not None:
            np.testing.assert_allclose(values[-1], values[99], rtol=0.02)


def start_at_rest(name, learned=None, **settings):
    """Return an estimator after three readings at half charge, and the last values that it published.

    The third cell misses the first reading.
    """
    cell = load_cell(cell_name(name))
    estimator = new(name, tuning=unscreened(name), **settings)
    if learned is not None:
        estimator.adopt(learned)
    circuit = build_circuit(cell)
    rested_v = terminal_voltage(circuit, 0.5, 25.0, 0.0, np.zeros(len(circuit.tau_s)), 0.0)
    voltage_v = np.full((3, CELLS), rested_v)
    voltage_v[0, 2] = np.nan
    found = columns(estimator.step(aligned_ticks(np.zeros(3), voltage_v, 25.0, estimator.dt_s)))
    return estimator, {key: found[key][-1] for key in ("capacity_ah", "resistance_ohm") if key in found}


def test_what_it_has_learned_is_what_it_publishes(name):
    estimator = bare(name)
    ticks, _ = drive(cell_name(name), soc=0.5)
    rested_v = ticks.voltage_v[0]
    worn_v = rested_v + 1.2 * (ticks.voltage_v - rested_v)
    found = estimator.step(replace(ticks, voltage_v=worn_v, latest_voltage_v=worn_v))
    learned = estimator.learned()
    if name in LEARN_NOTHING:
        assert learned is None and found.capacity_ah is None and found.resistance_ohm is None
        return
    if found.capacity_ah is None:
        assert np.isnan(learned.capacity_ah).all()
    else:
        np.testing.assert_allclose(learned.capacity_ah, found.capacity_ah[-1], rtol=0.001)
    # The cells end a few points from the reference SOC, so compare the ratios to the cell file.
    reference_ohm = step_resistance(estimator.circuit, 0.5, 25.0, 0.3)
    np.testing.assert_allclose(reference_ohm / learned.resistance_ohm, found.soh_resistance[-1], rtol=0.01)


def test_it_adopts_the_same_ah_and_ohms_under_another_cell_file_and_rate(name):
    _, prior = start_at_rest(name)
    factors = {"capacity_ah": np.linspace(0.88, 0.94, CELLS), "resistance_ohm": np.linspace(1.1, 1.3, CELLS)}
    wanted = {key: prior[key] * factors[key] for key in prior}
    assert bool(wanted) != (name in LEARN_NOTHING)
    other_ah = 1.05 * load_cell(cell_name(name)).capacity_ah
    estimator, found = start_at_rest(name, Learned.of(CELLS, **wanted), rate_hz=2, cell_capacity_ah=other_ah)
    for key in ["capacity_ah"] if name in ONE_PARAMETER else wanted:
        np.testing.assert_allclose(found[key], wanted[key], rtol=0.01, err_msg=key)
        np.testing.assert_allclose(getattr(estimator.learned(), key), wanted[key], rtol=0.002, err_msg=key)


def test_it_hands_on_what_it_has_learned(name):
    first = new(name)
    first.step(drive(cell_name(name))[0])
    learned = first.learned()
    assert (learned is None) == (name in LEARN_NOTHING)
    if learned is not None:
        again = start_at_rest(name, learned, rate_hz=2)[0].learned()
        for key in ("capacity_ah", "capacity_std_ah", "resistance_ohm", "resistance_10s_ohm"):
            np.testing.assert_allclose(getattr(again, key), getattr(learned, key), rtol=0.005, err_msg=key)


def test_a_field_that_was_not_learned_stays_at_its_prior(name):
    _, prior = start_at_rest(name)
    _, found = start_at_rest(name, Learned.of(CELLS))
    assert_same(found, prior)
    if "resistance_ohm" in prior:
        wanted_ohm = 1.05 * prior["resistance_ohm"]
        _, found = start_at_rest(name, Learned.of(CELLS, resistance_ohm=wanted_ohm))
        np.testing.assert_allclose(found["resistance_ohm"], wanted_ohm, rtol=0.005)
        if "capacity_ah" in prior and name not in ONE_PARAMETER:
            np.testing.assert_allclose(found["capacity_ah"], prior["capacity_ah"], rtol=1e-6)


def test_it_is_finite_on_a_real_cars_logs(name, data):
    for log, ticks in waterloo_ticks(data).items():
        given = {"estimator": name, "cell": cell_name(name), "cell_capacity_ah": 3.0}
        estimates = create_estimator(load_pack("waterloo", given | {"tuning": unscreened(name)}), 140).step(
            ticks
        )
        # A false current takes back the start that it spoiled.
        # `adaptive` waits until two readings of a cell that is far from the pack agree.
        readings = np.cumsum(np.isfinite(ticks.voltage_v), axis=0)
        earlier = readings - np.isfinite(ticks.voltage_v)
        withdrawn = np.maximum.accumulate(earlier * ticks.current_withdrawn[:, None])
        seen = readings - withdrawn >= (3 if name == "adaptive" else 1)
        assert seen[-1].mean() > 0.8, log
        for column in ("soc", *ESTIMATE_COLUMNS):
            values = getattr(estimates, column)
            assert values is None or np.isfinite(values[seen]).all(), (log, column)


def assert_null_or_within(values, std, low, high):
    """Each published value, or its interval of two standard deviations, reaches into low..high."""
    if values is not None:
        reach = 0.0 if std is None else 2 * std
        outside = (values + reach < low) | (values - reach > high)
        assert not outside.any(), values[outside]


def test_a_figure_without_an_uncertainty_is_null_at_rest(name):
    found = new(name).step(drive(cell_name(name), load=0.0, count=3000)[0])
    for values, std in (
        (found.soh_capacity, found.capacity_std_ah),
        (found.soh_resistance, found.resistance_std_ohm),
    ):
        assert values is None or std is not None or np.isnan(values).all()


def test_a_resistance_that_the_readings_bear_out_is_published(name):
    found = new(name).step(drive(cell_name(name))[0])
    if name not in LEARN_NOTHING:
        np.testing.assert_allclose(found.soh_resistance[-1], 1.0, rtol=0.25)


def test_a_short_real_drive_gives_no_health_that_its_readings_deny(name, data):
    """A plain regression over 18 of this car's drives gives 3 mΩ, and 1.2 times that in the worst cells."""
    pack = load_pack("waterloo", {"estimator": name, "cell": cell_name(name), "cell_capacity_ah": 3.0})
    found = create_estimator(pack, 140).step(waterloo_ticks(data)["test-day"])
    assert found.capacity_ah is None or found.capacity_std_ah is not None or np.isnan(found.capacity_ah).all()
    assert_null_or_within(found.capacity_ah, found.capacity_std_ah, 17.0, 19.0)
    if found.resistance_ohm is not None:
        std = None if found.resistance_std_ohm is None else found.resistance_std_ohm[-1]
        assert_null_or_within(found.resistance_ohm[-1], std, 0.002, 0.0045)


def test_a_real_race_to_empty_gives_no_health_that_its_readings_deny(name, data):
    """The charge drawn between its rested voltages puts this pack at 46 to 60 Ah.

    Over its last laps and the crawl that follows, the median cell's voltage steps by 0.95 to 1.27 mΩ.
    The cross-check admits a resistance that is 28% from its own.
    """
    given = {"estimator": name, "cell": cell_name(name)}
    estimator = create_estimator(load_pack(ENDURANCE_PACK, given), 30)
    found = estimator.step(endurance_ticks(data))
    assert_null_or_within(found.capacity_ah, found.capacity_std_ah, 46.0, 60.0)
    if found.capacity_std_ah is not None:  # one pack has one capacity, so all of a cell's intervals meet
        reach_ah = 2 * found.capacity_std_ah
        assert (np.nanmax(found.capacity_ah - reach_ah, 0) < np.nanmin(found.capacity_ah + reach_ah, 0)).all()
    if found.resistance_ohm is not None:
        late = slice(19_000, None)
        std = None if found.resistance_std_ohm is None else found.resistance_std_ohm[late]
        assert_null_or_within(found.resistance_ohm[late], std, 0.00095 / 1.28, 0.00127 * 1.28)
        if unscreened(name) and name not in ELECTROCHEMICAL:  # at half charge, `samsung-30t` gives 0.45 mΩ
            assert_null_or_within(found.soh_resistance[late], None, 0.45 / 1.27 / 1.28, 0.45 / 0.95 * 1.28)


@cache
def endurance_ticks(data):
    logs = sorted((data / "cars" / "formulaslug-fs3").glob("endurance-*.parquet"))
    return joined(list(open_run(logs, load_pack(ENDURANCE_PACK)).ticks()))


@cache
def waterloo_ticks(data):
    folder = data / "cars" / "waterloo"
    pack = load_pack("waterloo", {"bus.dbc": str(folder / "2024CAR.dbc"), "estimator": "coulomb"})
    logs = sorted(folder.glob("*.txt"))
    assert len(logs) == 9
    return {log.stem: joined([block.ticks for block in open_run([log], pack).results()]) for log in logs}
