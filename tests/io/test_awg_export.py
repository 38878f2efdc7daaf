import re
from xml.etree import ElementTree

import numpy as np
import pytest

import labdsp
from labdsp.io.awg_export import export_for_awg

SHORT = labdsp.Transmission(np.float32([[1, -0.5]]), 12e9, ("X",), np.uint8([[1, 0], [0, 1]]), None)


def exported(tmp_path, transmission, kind):
    return export_for_awg(tmp_path / "tx.h5", transmission, kind)[0].read_bytes()


def test_wfm_and_text_by_their_bytes(tmp_path):
    body = bytes.fromhex("0000803f01 000000bf02") * 2400  # repeated up to the least length
    expected = b"MAGIC 1000\r\n#524000" + body + b"CLOCK 1.2000000000e+10\r\n"
    assert exported(tmp_path, SHORT, "wfm") == expected
    assert exported(tmp_path, SHORT, "txt") == b"1.00000000,1,0\r\n-0.50000000,0,1\r\n" * 2400


def test_wfmx_is_what_qcodes_writes(tmp_path):
    tektronix = pytest.importorskip("qcodes.instrument_drivers.tektronix")
    rows = np.tile(np.vstack([SHORT.waveform, SHORT.markers]), 2400).astype(float)

    def parts(content):
        offset = int(re.search(rb'offset="(\d{9})"', content)[1])
        tree = ElementTree.fromstring(content[:offset])
        texts = {node.tag.rpartition("}")[2]: (node.text or "").strip() for node in tree.iter()}
        del texts["Timestamp"]
        return texts, content[offset:]

    ours, data = parts(exported(tmp_path, SHORT, "wfmx"))
    theirs, their_data = parts(tektronix.TektronixAWG70002A.makeWFMXFile(rows, 2.0))
    assert data == their_data
    assert ours == theirs | {"ReccSamplingRate": "12000000000"}


def test_tx_generate_exports_and_replaces_nothing(cli, tmp_path):
    assert cli("tx-generate", "--awg-format", "wfn").status == 2
    assert not list(tmp_path.iterdir())
    run = cli("tx-generate", "--awg-format", "wfm", "--json")
    assert run.lines[0]["awg_files"] == ["tx-X.wfm", "tx-Y.wfm"]
    again = cli("tx-generate", "--awg-format", "wfm")
    assert (again.status, "tx-X.wfm exists" in again.err) == (1, True)
