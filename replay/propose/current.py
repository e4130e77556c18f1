"""Choose the battery's current, its sign, a second sensor, and one to fall back on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from replay.propose import words as w
from replay.propose.candidates import Candidate
from replay.propose.draft import Line
from replay.propose.response import Steps, correlations, gain_between
from replay.propose.trace import Trace
from stream.blocks import Array, Integers
from stream.bus.names import some

_RESPONSE_WEIGHT = 6.0  # a clear response of the voltage outweighs any name
_GOOD_NAME = 3.0  # the score of a name that says both "current" and "battery"
_BRANCH_RATIO = 3.0  # the ratio of two currents' swings past which they cannot be the same one
_AS_GOOD_RESPONSE = 0.8  # of the best correlation
_REGENERATION_SHARE = 0.03  # of the peak load: a reverse current beyond any sensor's offset
_REGENERATION_SHIFTS_S = (0.0, 0.1, 0.2, 0.3)  # at all of which it must show: shorter than any braking
_AGREEING_GAINS = (0.7, 1.4)  # an inverter's estimate, or a reading without regeneration, stays within these
_BETTER_RESPONSE = 0.05  # in correlation: more than two sound sensors differ by their timing
_CLIPPED_SHARE = 0.005  # of the readings, at exactly the highest value
_PLAIN_WORDS = w.CURRENT | w.BATTERY | w.word_set("bus dc total main system a ma unsigned abs")
_GAP_SHARE = 0.05  # of the time
_EXTREME = 0.002  # the share of readings at either end that a swing leaves out


@dataclass(frozen=True)
class Load:
    """The battery's current, in the logs in which the voltage bears it out."""

    current: Trace  # positive on discharge
    sessions: Integers


@dataclass(eq=False)
class _Sensor:
    candidate: Candidate
    responses: dict[int, float]  # the voltage's correlation with it, in each session that shows one

    @property
    def name(self) -> str:
        return str(self.candidate.setting["signal"])

    @cached_property
    def response(self) -> float:
        return float(np.median(list(self.responses.values()))) if self.responses else 0.0

    @property
    def positive(self) -> str:
        return "charge" if self.response > 0 else "discharge"

    @cached_property
    def load(self) -> Load | None:
        if self.candidate.trace is None or not self.responses:
            return None
        sessions = np.array([at for at, each in self.responses.items() if each * self.response > 0], np.int64)
        if not len(sessions):
            return None
        trace = self.candidate.trace.during(sessions)
        return Load(Trace(trace.time_s, trace.index, -np.sign(self.response) * trace.value), sessions)

    @cached_property
    def _loaded_a(self) -> Array:
        """Its readings in the sessions with load."""
        return self.load.current.value if self.load else np.zeros(1)

    @property
    def swing_a(self) -> float:
        return float(np.ptp(np.quantile(self._loaded_a, [_EXTREME, 1 - _EXTREME])))

    @property
    def regenerates(self) -> bool:
        """A reverse current must last: an inverter's estimate swings below zero at a sudden change."""
        if self.load is None:
            return False
        current = self.load.current
        lasting_a = [current.at(current.time_s + shift_s) for shift_s in _REGENERATION_SHIFTS_S]
        return bool((np.max(lasting_a, axis=0) < -_REGENERATION_SHARE * current.value.max()).any())

    @property
    def clips(self) -> bool:
        return bool(np.mean(self._loaded_a == self._loaded_a.max()) > _CLIPPED_SHARE)

    @property
    def signed(self) -> bool:
        """Whether it can read a charge. A table's column can only show it."""
        signal = self.candidate.signal
        if signal.column is not None:
            return self.candidate.trace is not None and bool((self.candidate.trace.value < 0).any())
        return signal.span[0] < 0 or bool(self.candidate.setting.get("signed"))

    @property
    def at_inverter(self) -> bool:
        return bool(w.context(self.candidate.signal) & w.DRIVE)

    @property
    def is_the_batterys(self) -> bool:
        return self.candidate.score >= _GOOD_NAME and not self.at_inverter

    @property
    def is_plainly_named(self) -> bool:
        """Whether its name says "the battery's current", and nothing of some load."""
        return self.is_the_batterys and w.own(self.candidate.signal) <= _PLAIN_WORDS

    @property
    def merit(self) -> float:
        trace = self.candidate.trace
        varies = trace is not None and len(trace.value) > 0 and np.ptp(trace.value) > 0
        return (
            self.candidate.score
            + 4 * self.candidate.arrives
            + varies / 2
            + _RESPONSE_WEIGHT * abs(self.response)
        )


def choose_current(
    found: Sequence[Candidate], voltages: Sequence[Steps], with_log: bool
) -> tuple[dict[str, Line], Load | None]:
    sensors = [_Sensor(candidate, _responses(candidate, voltages)) for candidate in found]
    branches = _branches(sensors)
    ranked = sorted(sensors, key=lambda sensor: (sensor in branches, -sensor.merit))
    best, flaw = _better_sensor(ranked[0], [sensor for sensor in ranked if sensor not in branches])
    others = [sensor for sensor in ranked if sensor is not best]
    remark = flaw or (f"Passed over: {some((sensor.name for sensor in others), 2)}." if others else "")
    current = Line(best.candidate.setting, remark, _doubt(best, others, branches, with_log))
    lines = {"current": current, "positive": _sign(best, with_log)}
    separate = [each for each in others if each not in branches and _is_separate(each, best)]
    return lines | _helpers(best, separate, with_log), best.load


def _doubt(best: _Sensor, others: Sequence[_Sensor], branches: set[_Sensor], with_log: bool) -> str:
    """What the user should check of the choice."""
    if with_log and not best.candidate.arrives:
        return "the log holds no plausible value of it."
    check = "" if best.response else "chosen by its name. Confirm that it is the battery's current."
    rivals = [
        each for each in others if each.candidate.score > best.candidate.score and each.candidate.arrives
    ]
    if smaller := [each for each in rivals if each in branches]:
        check = f"{smaller[0].candidate.signal.name} has the likelier name, but swings far less in the log."
    elif best.response and rivals and not rivals[0].response:
        check = (
            f"{rivals[0].candidate.signal.name} has the likelier name, but the voltage does not follow it."
        )
    elif rivals and (gain := _gain(best, rivals[0])) > 0 and not _agrees(gain):
        check = f"{rivals[0].candidate.signal.name} reads {gain:.2g} times as much. Find out which is right."
    if len(setting := best.candidate.setting) > 1:
        check = f"{check} `{list(setting)[-1]}` was set to make the log's values plausible.".strip()
    return check


def _responses(current: Candidate, voltages: Sequence[Steps]) -> dict[int, float]:
    """For each session, the correlation of the voltage that follows this current best.

    The first voltage decides the sign: a BMS may correct its pack voltage for the load, and overdo it.
    """
    found: dict[int, float] = {}
    for steps in voltages:
        for session, value in correlations(steps, current.trace).items() if current.trace else ():
            if found.get(session, 0.0) * value >= 0:
                found[session] = max(found.get(session, 0.0), value, key=abs)
    return found


def _branches(sensors: Sequence[_Sensor]) -> set[_Sensor]:
    """Find currents that are only a part of the battery's, or are wrongly scaled.

    The battery carries every load. So a current is ruled out if the voltage follows a far larger one better.
    """
    swing = {sensor: sensor.swing_a for sensor in sensors if sensor.response}
    return {
        small
        for small in swing
        for large in swing
        if swing[large] > _BRANCH_RATIO * swing[small] and abs(large.response) > abs(small.response)
    }


def _better_sensor(first: _Sensor, ranked: Sequence[_Sensor]) -> tuple[_Sensor, str]:
    """The best-named sensor, unless the log shows a flaw of it that another lacks. Also say which flaw."""
    for other in ranked if first.response else ():
        gain = _gain(first, other)
        as_good = abs(other.response) >= _AS_GOOD_RESPONSE * abs(first.response)
        if other.regenerates and not first.regenerates and as_good and _agrees(gain):
            return other, f"It shows regeneration, which {first.name} misses."
        if other.signed and not first.signed and other.is_the_batterys and as_good and _agrees(gain):
            return other, f"It can show regeneration, and {first.name} does not."
        better = abs(other.response) > abs(first.response) + _BETTER_RESPONSE
        if first.clips and not other.clips and better and gain > 0:
            return other, f"{first.name} clips, and the voltage follows this one better."
    return first, ""


def _gain(one: _Sensor, other: _Sensor) -> float:
    """What the other reads for each ampere of the one, with both positive on discharge. 0 if unknown."""
    return gain_between(one.load.current, other.load.current) if one.load and other.load else 0.0


def _agrees(gain: float) -> bool:
    return _AGREEING_GAINS[0] < gain < _AGREEING_GAINS[1]


def _is_separate(one: _Sensor, other: _Sensor) -> bool:
    """Two signals of one name, or of one message, are the same sensor again."""
    ours = one.candidate.signal
    theirs = other.candidate.signal
    return ours.name != theirs.name and not (ours.message == theirs.message and ours.message.name)


def _sign(sensor: _Sensor, with_log: bool) -> Line:
    if sensor.response:
        way = "falls" if sensor.response < 0 else "rises"
        return Line(sensor.positive, f"The voltage {way} as this current rises.")
    why = "the log has too little load to tell." if with_log else "a log with some load would tell."
    return Line("discharge", check=f'or "charge", if driving reads negative; {why}')


def _helpers(best: _Sensor, others: Sequence[_Sensor], with_log: bool) -> dict[str, Line]:
    """The second sensor, and the one to read in logs that lack the first."""
    available = [each for each in others if each.candidate.arrives or not with_log]
    agreeing = [each for each in available if _agrees(_gain(best, each))]
    if not best.response:
        # Without load only an unsigned current's direction is certain.
        agreeing = [each for each in available if best.signed and not each.signed and each.is_plainly_named]
    # An inverter is silent while it is off. A parked log then needs the battery's sensor, even a poor one.
    spares = [each for each in available if best.at_inverter and _fills_gaps(each, best)]
    fallback = next((each for each in (*agreeing, *spares) if each.is_the_batterys), None)
    # Where the fallback has had to serve under load, it needs a cross-check of its own.
    if fallback and fallback.responses.keys() - best.responses.keys() and agreeing[1:]:
        agreeing = [each for each in agreeing if each is not fallback]

    lines = {}
    if agreeing:
        second = agreeing[0]
        check = "" if best.response else "chosen by its name. Confirm that it measures the same current."
        remark = "" if check else "Agrees with the first in the log."
        lines["second_current"] = Line(second.candidate.setting, remark, check)
        lines["second_positive"] = Line(second.positive)
    if fallback:
        lines["fallback_current"] = Line(fallback.candidate.setting, "Read while the first does not arrive.")
        lines["fallback_positive"] = Line(fallback.positive)
    return lines


def _fills_gaps(spare: _Sensor, first: _Sensor) -> bool:
    ours = first.candidate.trace
    theirs = spare.candidate.trace
    return bool(ours and theirs and np.isnan(ours.at(theirs.time_s)).mean() > _GAP_SHARE)
