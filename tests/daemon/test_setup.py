from dataclasses import replace

import pytest

from tests.support.bench import setup_of
from tests.support.messaging import settings


@pytest.mark.parametrize(
    ("presets", "options", "kinds"),
    [
        (["rtl_433:rain_mm"], {}, ["counter"]),
        (["rtl_433:wind_dir_deg"], {}, ["direction"]),
        (["rtl_433:wind=wind_dir_deg"], {"quantities": ("wind",)}, ["direction"]),
        (["tasmota:ENERGY.Power"], {}, ["field"]),
        (["tasmota:ENERGY.Total"], {}, ["counter"]),
        ([], {"unit": "kWh"}, ["counter"]),
        ([], {"unit": "°"}, ["direction"]),
        (["zigbee2mqtt"], {"unit": "°"}, ["field"]),
        (
            ["rtl_433", "rtl_433:rain=rain_mm"],
            {"quantities": ("temperature", "rain", "bearing")},
            ["field", "counter", "direction"],
        ),
    ],
)
def test_a_quantity_is_known_by_its_key_its_name_or_its_unit(presets, options, kinds):
    models = dict.fromkeys(options.get("quantities", [""]))
    setup = replace(setup_of(budget=1), settings=settings(presets, **options), models=models)
    assert [setup.nature_of(name).kind for name in models] == kinds
