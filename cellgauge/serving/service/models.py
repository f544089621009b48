"""The model in service for one type, and changing it while requests run."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial

from cellgauge.bundle.bundle import Bundle, load
from cellgauge.bundle.registry import ModelVersion, is_model_uri, resolve
from cellgauge.errors import CellgaugeError
from cellgauge.serving.gauge.gauge import Gauge
from cellgauge.serving.gauge.state import decode_state
from cellgauge.serving.service.batch import from_json
from cellgauge.serving.service.estimation.cells import Cells
from cellgauge.serving.service.estimation.ingest import Outcome, ingest
from cellgauge.serving.service.estimation.pack import Pack, first_state, pack_batch
from cellgauge.serving.service.metrics import Metrics
from cellgauge.serving.service.ordering.leaps import returns
from cellgauge.serving.service.ordering.merging import order_keys
from cellgauge.serving.service.ordering.receipts import new_receipts
from cellgauge.serving.service.problems import LOG, ConflictError, UnavailableError
from cellgauge.serving.service.replies import ModelInfo
from cellgauge.serving.service.schemas import PackSamples, Samples
from cellgauge.serving.service.store import last_good
from cellgauge.serving.service.store.store import Store

FOLLOW_S = 1.0
"""How often a worker looks whether another has changed its model."""


@dataclass(frozen=True)
class Model:
    """A bundle, ready to run, and its place in the registry if it came from there."""

    bundle: Bundle
    gauge: Gauge
    version: ModelVersion | None

    @classmethod
    def of(cls, bundle: Bundle, version: ModelVersion | None) -> "Model":
        """Open the bundle's graphs and run a sample, so that no request waits for the compiler."""
        gauge = Gauge.of(bundle)
        sample = {"time_s": [0], "current_a": [0], "voltage_v": [0]}
        ingest(partial(Cells, gauge, 0.0), from_json([""], [Samples.model_validate(sample)]), {}, Outcome())
        wiring, batch = pack_batch("", PackSamples.model_validate(sample | {"pack": "1s"}), None)
        ingest(partial(Pack, wiring, gauge, 0.0), batch, {}, Outcome())
        order_keys(batch.readings[0], 0.0)
        returns(new_receipts()[0]["leaps"].copy(), 0.0, 0.0, 0)
        return cls(bundle, gauge, version)

    @property
    def id(self) -> str:
        """The name by which replies know the model."""
        return self.bundle.id


def check_fit(bundle: Bundle, store: Store, type_name: str) -> None:
    """Raise unless the bundle can carry on with the stored batteries of its type. One stands for all."""
    cell = store.cells.some_monitor(type_name)
    if saved := cell or store.packs.some_monitor(type_name):
        try:
            Gauge.of(bundle).adopt(decode_state(cell or first_state(saved)))
        except CellgaugeError as error:
            stored = f"batteries of type {type_name}" if type_name else "cells"
            raise ConflictError(
                f"Bundle {bundle.id} cannot carry on with the stored {stored}. {error} Another --store starts afresh."
            ) from error


def read_source(
    source: str, store: Store, type_name: str, or_last_good: bool
) -> tuple[Bundle, ModelVersion | None, str | None]:
    """The bundle to start on. If the source fails, it may be the last good one, which comes with the reason."""
    try:
        version = resolve(source) if is_model_uri(source) else None
        bundle = load(version.uri if version else source)
        Gauge.of(bundle)
        with suppress(UnavailableError):  # the database may start later
            check_fit(bundle, store, type_name)
    except CellgaugeError as error:
        if not (or_last_good and (kept := last_good.recall(store.database, source))):
            raise
        return *kept, f"Model {kept[0].id}, the last good one from {source}, stays in service. {error}"
    return bundle, version, None


class Models:
    """Holds the current model. A request reads `current` once, so it runs wholly on the old one or on the new."""

    def __init__(self, type_name: str, source: str, store: Store, metrics: Metrics) -> None:
        self.type, self._source, self._store, self._metrics = type_name, source, store, metrics
        self._changing = threading.Lock()
        bundle, version, self._refused = read_source(source, store, type_name, or_last_good=True)
        if self._refused:
            LOG.warning("%s", self._refused)
            metrics.count_model_change("refused")
        self.current = Model.of(bundle, version)
        self._kept: Model | None = None
        self._keep()

    def info(self) -> ModelInfo:
        """Describe the current model."""
        model = self.current
        manifest = model.bundle.manifest
        return ModelInfo(
            model=model.id,
            source=self._source,
            version=model.version.number if model.version else None,
            rated_capacity_ah=manifest.rated_capacity_ah,
            class_edges=list(manifest.class_edges),
            learned_soh=manifest.windows is not None,
            refused=self._refused,
            type=self.type or None,
        )

    def reload(self) -> bool:
        """Read the source again, and return whether the model changed. If it is refused, the old one stays."""
        with self._changing:
            try:
                changed = self._change()
            except UnavailableError:
                raise
            except Exception as error:  # whatever a registry or a graph raises, the old model must stay in service
                raise self._refuse(error) from error
            self._refused = None
            self._keep()
            return changed

    def announce(self) -> None:
        """Make every other worker on the store read its source again."""
        self._store.announce_model(self.type, self.current.id)

    @contextmanager
    def watching(self, poll_s: float) -> Iterator[None]:
        """Within the block, follow the other workers, and a registry alias."""
        stop, polled = threading.Event(), poll_s > 0 and is_model_uri(self._source)
        thread = threading.Thread(target=self._watch, args=(stop, poll_s if polled else math.inf), daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join(FOLLOW_S)

    def _keep(self) -> None:
        model = self.current
        if self._kept is not model:
            with suppress(UnavailableError):  # the watcher tries again
                last_good.keep(self._store.database, self._source, model.bundle, model.version)
                self._kept = model

    def _resolve(self) -> ModelVersion | None:
        return resolve(self._source) if is_model_uri(self._source) else None

    def _change(self) -> bool:
        old, version = self.current, self._resolve()
        if version and version == old.version:
            return False
        bundle = load(version.uri if version else self._source)
        if bundle.id == old.id:
            self.current = replace(old, version=version)
            return False
        check_fit(bundle, self._store, self.type)
        self.current = Model.of(bundle, version)
        self._metrics.count_model_change("adopted")
        LOG.info("Now serving model %s", bundle.id)
        return True

    def _watch(self, stop: threading.Event, poll_s: float) -> None:
        heard, polled_s = None, time.monotonic()
        while not stop.wait(min(FOLLOW_S, poll_s)):
            with suppress(UnavailableError, ConflictError):  # the next round tries again, and refusals are logged
                announced = self._store.announced_model(self.type)
                with self._changing:
                    self._keep()
                news, heard = announced not in (heard, self.current.id), announced
                if news:
                    self.reload()
                elif time.monotonic() - polled_s >= poll_s:
                    polled_s = time.monotonic()
                    if self.reload():
                        self.announce()

    def _refuse(self, error: Exception) -> ConflictError:
        reason = f"Model {self.current.id} stays in service. {error}"
        if reason != self._refused:
            LOG.warning("%s", reason)
        self._refused = reason
        self._metrics.count_model_change("refused")
        return ConflictError(reason)
