"""A copy, in the store, of the bundle that was last served, for when its source cannot be read."""

import io
import json
import tempfile
import zipfile
from dataclasses import asdict
from pathlib import Path

from sqlalchemy import select

from cellgauge.bundle.bundle import Bundle, load
from cellgauge.bundle.registry import ModelVersion, is_model_uri
from cellgauge.errors import CellgaugeError
from cellgauge.serving.service.store.database import Database
from cellgauge.serving.service.store.tables import BUNDLES


def keep(database: Database, source: str, bundle: Bundle, version: ModelVersion | None) -> None:
    """Make this the copy for its source."""
    row = {"source": _key(source), "model": bundle.id, "version": json.dumps(version and asdict(version))}
    with database.reading() as connection:
        if connection.scalar(select(BUNDLES.c.model).filter_by(**row)):
            return
    archive = io.BytesIO()
    with tempfile.TemporaryDirectory() as scratch, zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as files:
        bundle.save(folder := Path(scratch, "bundle"))
        for file in folder.iterdir():
            files.write(file, file.name)
    with database.writing() as connection:
        connection.execute(database.upsert(BUNDLES), row | {"files": archive.getvalue()})


def recall(database: Database, source: str) -> tuple[Bundle, ModelVersion | None] | None:
    """The copy for a source, or None if there is none or it cannot be read either."""
    try:
        with database.reading() as connection:
            row = connection.execute(select(BUNDLES).filter_by(source=_key(source))).first()
        if row is None:
            return None
        with tempfile.TemporaryDirectory() as scratch, zipfile.ZipFile(io.BytesIO(row.files)) as files:
            files.extractall(scratch)
            version = json.loads(row.version)
            return load(scratch), version and ModelVersion(**version)
    except (CellgaugeError, zipfile.BadZipFile):
        return None


def _key(source: str) -> str:
    return source if is_model_uri(source) else Path(source).absolute().as_uri()
