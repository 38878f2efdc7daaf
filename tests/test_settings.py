import re

import pytest

import labdsp
from labdsp.bench.tables import ScopeSettings
from labdsp.campaign.procedure import Procedure, Sweep
from labdsp.errors import SettingsError
from labdsp.link.settings import LinkSettings
from labdsp.systems import get_system


def test_what_has_one_meaning_is_taken():
    assert labdsp.transmit({"schemes": "silver"}).reference.settings["schemes"] == ["silver"]
    two = labdsp.transmit({"schemes": "Silver, golden"})
    assert two.reference.settings["schemes"] == ["silver", "golden"]
    typed = {"address": "a", "trigger_source": "ch 2", "trigger_slope": "Falling"}
    scope = ScopeSettings.parse(typed)
    assert (scope.trigger_source, scope.trigger_slope) == ("CH2", "falling")
    assert Procedure.parse({"sweep": {"name": "osnr_db", "values": 12}}).sweep[0].values == (12,)


@pytest.mark.parametrize(
    "values", ["8:2:12", {"from": 8, "to": 12, "step": 2}, {"start": 8, "stop": 12, "points": 3}]
)
def test_ranges(values):
    assert Sweep.parse({"name": "osnr_db", "values": values}).values == (8, 10, 12)


@pytest.mark.parametrize("values", ["8:12:2", "0:0:5", "0:1e-9:1", {"from": 8}])
def test_ranges_that_are_not_meant(values):
    with pytest.raises(SettingsError, match="range"):
        Sweep.parse({"name": "osnr_db", "values": values})


@pytest.mark.parametrize("wrong", ["? ?", [[1]], {"a": []}, -1.5, []])
def test_messages_are_in_plain_words(wrong):
    systems = [get_system(name) for name in ("pt-ofdm", "dd-ofdm", "turbo-pmd", "sc-coherent")]
    models = [
        ScopeSettings,
        Sweep,
        Procedure,
        LinkSettings,
        *(system.settings for system in systems),
    ]
    messages = []
    for model in models:
        for name in model.model_fields:
            try:
                model.parse({name: wrong})
            except SettingsError as error:
                messages.append(str(error))
    assert len(messages) > 40
    jargon = r"valid \w+|tuple|pattern|\^|instance of|function-|constrained|dictionary"
    assert not [message for message in messages if re.search(jargon, message)]
