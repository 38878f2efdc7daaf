import json
import logging

import pytest

from labdsp.errors import FileError
from labdsp.results import status
from labdsp.results.inventory import Journal
from labdsp.results.status import STATUS, published, read_status


def test_a_run_tells_its_pace_its_prompts_and_its_end(tmp_path, monkeypatch):
    assert read_status(tmp_path) is None
    seen = []
    with published(tmp_path, planned=10, taken=2) as run:
        assert read_status(tmp_path)["state"] == "running"
        run.asking(lambda prompt: seen.append(dict(run.facts)))("Turn the knob")
        with monkeypatch.context() as patch:
            for now in (100, 103, 106):
                patch.setattr(status.time, "monotonic", lambda now=now: now)
                run.captured()
        logging.getLogger("labdsp").warning("warning: %d %% clipped", 3)
    assert (seen[0]["state"], seen[0]["reason"]) == ("waiting", "Turn the knob")
    told = read_status(tmp_path)
    assert (told["state"], told["taken"], told["seconds_left"]) == ("finished", 5, 15)
    assert told["warnings"] == ["3 % clipped"]


@pytest.mark.parametrize(
    ("error", "reason"), [(FileError("the disk is full"), "is full"), (KeyboardInterrupt(), "Ctrl")]
)
def test_a_stopped_run_says_why(tmp_path, error, reason):
    (tmp_path / STATUS).write_text("a longer file from before " * 50)
    with pytest.raises(type(error)), published(tmp_path, 10, 0):
        raise error
    assert read_status(tmp_path)["state"] == "stopped"
    assert reason in read_status(tmp_path)["reason"]


def test_a_killed_run_is_known_by_its_silence(tmp_path):
    (tmp_path / STATUS).write_text(json.dumps({"state": "running", "time": 1e9}))
    assert "killed" in read_status(tmp_path)["reason"]


def test_a_journal_is_followed_across_a_line_that_is_half_written(tmp_path):
    journal = Journal(tmp_path / "a.jsonl")
    journal.path.write_bytes(b'{"n": 1}\n{"n"')
    assert list(journal.unread()) == [{"n": 1}]
    journal.path.write_bytes(b'{"n": 1}\n{"n": 2}\n')
    assert [list(journal.unread()), list(journal.unread())] == [[{"n": 2}], []]
    assert len(list(journal)) == 2
