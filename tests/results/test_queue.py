import os

import pytest

from labdsp.results.job import Job
from labdsp.results.queue import Queue
from labdsp.results.store import ResultStore
from labdsp.results.workers import open_executor


def test_a_dead_worker_does_not_stop_the_campaign(tmp_path):
    store, job = ResultStore(tmp_path), Job(tmp_path / "a.h5")
    with open_executor(1) as executor:
        with pytest.raises(Exception, match="terminated abruptly"):
            executor.submit(os._exit, 1).result()
        queue = Queue(executor)
        queue.put(job, store)
        (row,) = queue.take()
    assert "run the command again" in row["error"]
    assert queue.is_broken
    assert store.next_job(job) == job
