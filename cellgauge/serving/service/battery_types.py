"""The types that are served, and which of them a battery is."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from functools import partial

from cellgauge.errors import CellgaugeError
from cellgauge.serving.gauge.state import decode_state
from cellgauge.serving.service.batch import SampleBatch
from cellgauge.serving.service.estimation.batteries import Saved, cannot_carry_on
from cellgauge.serving.service.estimation.blocks import Kept
from cellgauge.serving.service.estimation.cells import Cells
from cellgauge.serving.service.estimation.ingest import Outcome, ingest
from cellgauge.serving.service.estimation.pack import Pack, first_state, pack_batch
from cellgauge.serving.service.models import Models
from cellgauge.serving.service.problems import ConflictError
from cellgauge.serving.service.schemas import PackSamples


class BatteryTypes:
    """Runs each battery's samples on its own type's model."""

    def __init__(self, models: list[Models], alert_soh: float) -> None:
        self.models, self._alert_soh = {one.type: one for one in models}, alert_soh

    def named(self, name: str | None) -> Models:
        """A type's models, or by default the first type's."""
        if name is None:
            return next(iter(self.models.values()))
        if name not in self.models:
            unnamed = "This service has one bundle without a name, so leave it out, or serve NAME=BUNDLE."
            raise CellgaugeError(f"type: {name!r} is not served. {unnamed if '' in self.models else self._choices()}")
        return self.models[name]

    def ingest_cells(self, batch: SampleBatch, saved: Mapping[str, Saved], kept: Kept | None) -> Outcome:
        """Move cells on."""
        outcome, by_type = Outcome(), defaultdict(list)
        for number, (cell_id, options) in enumerate(zip(batch.ids, batch.options, strict=True)):
            by_type[self._type_of(Cells.noun, cell_id, options.type, saved.get(cell_id))].append(number)
        for name, cells in by_type.items():
            restore = partial(Cells, self.models[name].current.gauge, self._alert_soh)
            ingest(restore, batch.only(cells), saved, outcome, name, kept)
        return outcome

    def ingest_pack(self, pack_id: str, samples: PackSamples, saved: Mapping[str, Saved], kept: Kept | None) -> Outcome:
        """Move a pack on."""
        wiring, batch = pack_batch(pack_id, samples, saved.get(pack_id))
        name = self._type_of(Pack.noun, pack_id, samples.type, saved.get(pack_id))
        restore = partial(Pack, wiring, self.models[name].current.gauge, self._alert_soh)
        return ingest(restore, batch, saved, Outcome(), name, kept)

    def _type_of(self, noun: str, battery_id: str, given: str | None, saved: Saved | None) -> str:
        if given is not None:
            self.named(given)
        if saved and saved.type:
            if given not in (None, saved.type):
                raise cannot_carry_on(noun, battery_id, f"It is of type {saved.type}, and the request says {given}.")
            if saved.type not in self.models:
                raise ConflictError(
                    f"type: the {noun} {battery_id!r} is of type {saved.type}, which is not served. "
                    f"Start the service with {saved.type}=BUNDLE."
                )
            return saved.type
        if given is not None or len(self.models) == 1:
            return self.named(given).type
        if saved and (name := self._former_type(first_state(saved.monitor) if noun == Pack.noun else saved.monitor)):
            return name
        subject = f"the {noun} {battery_id!r}" if battery_id else f"the {noun}"
        raise CellgaugeError(f"type: {subject} has none yet. {self._choices()}")

    def _former_type(self, monitor: bytes) -> str | None:
        """For a battery from before there were types: the one that has its bundle, or else alone has its capacity."""
        gauges = {name: models.current.gauge for name, models in self.models.items()}
        with suppress(CellgaugeError):
            state = decode_state(monitor)[0]
            for fitting in (
                [name for name in gauges if gauges[name].bundle_id == int(state["bundle_id"])],
                [name for name in gauges if gauges[name].manifest.rated_capacity_ah == state["rated_capacity_ah"]],
            ):
                if len(fitting) == 1:
                    return fitting[0]
        return None

    def _choices(self) -> str:
        return f"Give one of {', '.join(self.models)}."
