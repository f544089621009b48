import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from cellgauge.cell.circuit import conditions_at, look_up
from cellgauge.cell.model import CIRCUIT, OCV_SOC, TABLE_SOC, CellModel, Thermal, pack_circuits
from cellgauge.errors import CellgaugeError

MODEL = replace(CellModel.constant(2.0, [3.0, 3.6, 3.8, 4.2], 0.05, [(0.02, 20.0)], 0.01), thermal=Thermal(40, 9))


def test_a_model_survives_json():
    loaded = CellModel.from_dict(json.loads(json.dumps(MODEL.to_dict())))
    assert pack_circuits([loaded]).tobytes() == pack_circuits([MODEL]).tobytes()
    assert loaded.thermal == MODEL.thermal


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"capacity_ah": 0}, "capacity_ah .* positive"),
        ({"capacity_ah": "two"}, "malformed"),
        ({"hysteresis_rate": float("nan")}, "hysteresis_rate .* finite"),
        ({"time_constant_s": [1, 2]}, "time_constant_s has shape"),
        ({"ocv_v": MODEL.ocv_v[::-1].tolist()}, "must not fall"),
        ({"temperature_c": [0, 1, 2, 3, 4, 5, 9]}, "even steps"),
        ({"table_soc": [0, 1]}, "table_soc"),
        ({"noise": None}, "malformed"),
        ({"colour": "blue"}, "colour"),
    ],
)
def test_a_damaged_model_is_refused(change, message):
    with pytest.raises(CellgaugeError, match=message):
        CellModel.from_dict(MODEL.to_dict() | change)


def test_five_circuits_fit_a_microcontroller():
    assert 5 * CIRCUIT.itemsize / 2 < 15_000


def test_look_up_agrees_with_scipy_and_holds_beyond_the_tables():
    random = np.random.default_rng(0)
    model = replace(
        MODEL,
        ocv_v=np.sort(random.uniform(3, 4, len(OCV_SOC))),
        resistance_ohm=random.random(MODEL.resistance_ohm.shape),
    )
    circuit = pack_circuits([model])[0]
    table = RegularGridInterpolator((TABLE_SOC, model.temperature_c), np.moveaxis(model.resistance_ohm, 0, -1))
    for soc in [*random.uniform(-0.4, 1.3, 200), *OCV_SOC]:
        temperature_c = random.uniform(-40, 90)
        found = look_up(circuit, conditions_at(circuit, 2.0, temperature_c), soc)
        assert found.ocv_v == pytest.approx(np.interp(soc, OCV_SOC, model.ocv_v))
        expected = table((np.clip(soc, -0.2, 1.1), np.clip(temperature_c, -20, 70)))
        assert [found.r0_ohm, *found.branch_ohm] == pytest.approx(expected)
