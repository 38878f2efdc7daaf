import os

import pytest

from labdsp.results.decoder import Decoder
from labdsp.results.store import ResultStore
from labdsp.results.workers import open_executor


def test_a_dead_worker_does_not_stop_the_campaign(tmp_path):
    rows, store = [], ResultStore(tmp_path)
    with open_executor(1) as executor:
        with pytest.raises(Exception, match="terminated abruptly"):
            executor.submit(os._exit, 1).result()
        Decoder(executor, store, rows.append).add(tmp_path / "a.h5")
    assert "run the command again" in rows[0]["error"]
    assert not store.holds(tmp_path / "a.h5")
