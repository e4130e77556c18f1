"""The synchronous core, the same in the car and in a replay: frames in, estimates out."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from stream.blocks import Array, Frames, Layout, Readings, Results, Rows, State, Ticks
from stream.columns import ESTIMATE_COLUMNS
from stream.config.pack import Pack
from stream.estimators.registry import create_estimator
from stream.events import Event, Kind
from stream.health.assessor import Assessor
from stream.learning.collector import Collector
from stream.learning.evidence import Evidence
from stream.learning.priors import next_priors
from stream.learning.profile import Profile
from stream.records import copy_of, flatten
from stream.sampling.sampler import NO_READINGS, Sampler
from stream.sampling.timeline import MICROSECONDS
from stream.stops.watch import StopWatcher
from stream.storage.migrations.fields import stage_of
from stream.storage.restoring import (
    basis_of,
    carried_estimator,
    changed_basis,
    in_physical_units,
    load_fields,
    misfit,
    stored_group,
)


class Decoder(Protocol):
    """Finds the battery's readings in a block of frames, or of a table's rows."""

    @property
    def layout(self) -> Layout: ...

    def decode(self, block: Any) -> Readings: ...


class Pipeline:
    """Decode, sample, estimate and assess. It reads no clock, and nothing in it looks ahead."""

    def __init__(self, pack: Pack, decoder: Decoder) -> None:
        self.pack = pack
        self.decoder = decoder
        self.layout = decoder.layout
        from_table = not hasattr(decoder, "can_ids")
        self.sampler = Sampler(pack, self.layout, from_table)
        self.stops = StopWatcher(pack, self.layout, from_table)
        self.estimator = create_estimator(pack, self.layout.cells)
        self.assessor = Assessor(pack, self.layout)
        self.collector = Collector(pack, self.estimator.circuit, self.layout.cells)
        self.frames = 0
        self._unlearned = self.estimator.learned()
        self._basis = basis_of(pack)

    @property
    def clock_offset_s(self) -> float:
        """What to add to a recent `time_s` to get the source's clock."""
        return self.sampler.timeline.offset_s

    def feed(self, block: Frames | Rows, until_s: float | None = None) -> Iterator[Results]:
        """Take a block, and yield the ticks that it completes. Nothing happens until this is iterated.

        `until_s`, on the source's clock, says that no earlier frame is still to come.
        """
        readings = self.decoder.decode(block) if len(block) else NO_READINGS
        yield from self.feed_decoded(block.time_s, readings, until_s)

    def feed_decoded(
        self, time_s: Array, readings: Readings, until_s: float | None = None
    ) -> Iterator[Results]:
        """As `feed`, for a block with these times that `decoder` has decoded already."""
        self.frames += len(time_s)
        for ticks in self.sampler.feed(time_s, readings, until_s):
            yield self._step(ticks)
        self.stops.take_rest(self.sampler.readings, self.sampler.next_tick)

    def finish(self) -> Iterator[Results]:
        """Yield the last tick, which no later frame will complete."""
        for ticks in self.sampler.finish():
            yield self._step(ticks, is_last=True)

    def summary(self, explained: Mapping[int, str] | None = None) -> dict[str, Any]:
        """The answers at the latest tick, with the run's stops. `explained` is as for the assessor."""
        return self.assessor.summary(explained, **self.stops.summary())

    def snapshot(self) -> State:
        """Copy all that the stages remember."""
        return self._snapshot(self.sampler.state, self.stops.state)

    def snapshot_to_resume(self) -> State:
        """Copy only what `resume` reads. The sampler's recent samples are half of a whole snapshot."""
        return self._snapshot(self.sampler.state_to_resume(), self.stops.state_to_resume())

    def snapshot_for_next_run(self) -> State:
        """Copy only what `resume` reads for another run."""
        return self._copied({"sampler": self.sampler.state_to_resume(), "estimator": self.estimator.state})

    @staticmethod
    def time_of(state: State) -> float:
        """The `time_s` at which a snapshot was taken."""
        return int(state.get("sampler.time.now_us", [0])[0]) / MICROSECONDS

    def changed_since(self, state: State) -> str | None:
        """Say which setting has changed since a snapshot was taken, so that its run cannot go on."""
        return changed_basis(self._basis, state)

    def restore(self, state: State) -> None:
        """Carry on exactly from a snapshot, on the same source clock. ValueError if it does not fit."""
        stored = flatten(state)
        if reason := self.changed_since(stored):
            raise ValueError(reason)
        stages = self._stage_states(self.sampler.state)
        for name, fields in stages.items():
            if reason := misfit(fields, stage_of(stored, name)):
                raise ValueError(reason)
        for name, fields in stages.items():
            load_fields(fields, stage_of(stored, name))
        self.stops.restore(stage_of(stored, "stops"))

    def resume(self, state: State, same_run: bool, gap_s: float = np.inf) -> str | None:
        """Carry on from a snapshot after a gap, on a new clock. ValueError if nothing of it fits.

        The same run keeps its totals, and its `time_s` goes on. A new run keeps only what was learned.
        If the filter's own state could not be used, this returns a sentence that says what was.
        """
        stored, reason = state, None
        if any(key.startswith(("estimator.", "learned.", "assessor.")) for key in stored):
            self.estimator, reason = carried_estimator(self.pack, self.layout.cells, self._basis, stored)
            if same_run:
                load_fields(self.assessor.state, stage_of(stored, "assessor"))
                self.stops.resume(flatten(stage_of(stored, "stops")))
            self.sampler.resume(flatten(stage_of(stored, "sampler")), same_run, gap_s)
            if not same_run:
                self.estimator.begin_run()
        if baseline := stored_group(stored, "baseline", self.layout.cells):
            self.estimator.set_baseline(baseline)
        return reason and (
            f"The learned capacities and resistances are kept, in Ah and ohms, but {reason}. "
            "SOC starts afresh from the voltages."
        )

    def adopt(self, profile: Profile, latest: Sequence[Evidence]) -> None:
        """Give the estimator the profile as its priors. `latest` is the evidence of its last run."""
        carried = self.estimator.learned() if profile.ledger.cells == self.layout.cells else None
        if carried and self._unlearned and (priors := next_priors(profile, carried, self._unlearned, latest)):
            self.estimator.adopt(priors)

    def _stage_states(self, sampled: State) -> dict[str, State]:
        return {"sampler": sampled, "estimator": self.estimator.state, "assessor": self.assessor.state}

    def _snapshot(self, sampled: State, watched: State) -> State:
        return self._copied(self._stage_states(sampled) | {"stops": watched})

    def _copied(self, stages: Mapping[str, State]) -> State:
        copies = {
            f"{name}.{key}": copy_of(values)
            for name, state in stages.items()
            for key, values in state.items()
        }
        return copies | self._basis | in_physical_units(self.estimator)

    def _step(self, ticks: Ticks, is_last: bool = False) -> Results:
        first_tick = self.sampler.next_tick - len(ticks)
        if car_events := self.stops.step(ticks, first_tick, self.sampler.readings, is_last):
            ticks = replace(ticks, events=(*ticks.events, *car_events))
        estimates = self.estimator.step(ticks)
        self.collector.step(ticks, estimates.events)
        assessment = self.assessor.step(ticks, estimates)
        flags = ticks.flags | assessment.flags
        if estimates.flags is not None:
            flags |= estimates.flags
        temperature_c: Array = ticks.temperature_c
        if not ticks.temperature_known.all():
            temperature_c = np.where(ticks.temperature_known[:, None], temperature_c, np.nan)
        cells: dict[str, Any] = {
            "voltage_v": ticks.latest_voltage_v,
            "temperature_c": temperature_c,
        }
        for name in ESTIMATE_COLUMNS:
            values = getattr(estimates, name)
            cells[name] = np.full(flags.shape, np.nan) if values is None else values
        cells["soc"] = np.minimum(np.maximum(estimates.soc, 0.0), 1.0)
        events = (*self._opening(first_tick), *ticks.events, *estimates.events, *assessment.events)
        return Results(
            first_tick=first_tick,
            time_s=ticks.time_s,
            pack={**assessment.pack, **estimates.shared},
            cells={**cells, "flags": flags, **estimates.parameters},
            events=tuple(sorted(events, key=lambda event: event.time_s)),
            ticks=ticks,
            estimates=estimates,
            layout=self.layout,
        )

    def _opening(self, first_tick: int) -> Iterator[Event]:
        if first_tick == 0 and self.layout.representative:
            message = (
                f"The car sends only its {self.layout.representative}, so one representative cell stands for "
                f"all {self.pack.settings.series}. Nothing is known of single cells."
            )
            yield Kind.REPRESENTATIVE_CELL.begins(0.0, message)
