"""Formats that labdsp does not read, recognised so that the refusal can name them."""

import re

_RAW = "with --raw and --sample-rate, such as --raw float32:2"
_SCOPE = "save the record as CSV on the instrument"
_SIGMF = f"import its .sigmf-data file {_RAW} for the datatype cf32_le"
_RECORD = "give the file of the record itself"
_BY_CONTENT = (
    (rb"TDS[mh]", "a National Instruments TDMS file", "export it as CSV, .mat or .npy"),
    (rb"\s*\{.*\"(core:\w+|global)\"", "a SigMF description", _SIGMF),
    (rb"[^\0]*\.sigmf-.*ustar|.{257}ustar.*sigmf", "a SigMF archive", f"unpack it, and {_SIGMF}"),
    (rb"\s*<.*RS_IQ_TAR", "a Rohde & Schwarz iq-tar XML file", f"import its data file {_RAW}"),
    (rb"\s*<.*(Rohde|<Database|SaveItemType)", "a Rohde & Schwarz (R&S) XML file", _SCOPE),
    (rb"\{TYPE: ?SM", "a Rohde & Schwarz (R&S) .wv waveform", "save the samples as .mat or CSV"),
    (rb"\s*<DataFile", "a Tektronix .wfmx or .tiq file", "save the samples as .mat or CSV"),
    (rb"\s*<(\?xml|!DOCTYPE|html)", "an XML or HTML file", _SCOPE),
    (rb"\s*(\[\s*)?\{\s*\"", "a JSON file", "save the samples as .npy, .mat or CSV"),
    (rb".{257}ustar|\x1f\x8b\x08|7z\xbc\xaf|Rar!\x1a", "an archive", "unpack it"),
    (rb"\xd0\xcf\x11\xe0", "an Excel .xls or other Office file", "save the sheet as CSV"),
    (rb"PAR1\x15|ARROW1", "a Parquet or Arrow table", "save it as CSV or .npy"),
    (rb"\x80[\x04\x05]\x95", "a Python pickle", "save plain arrays as .npy or .npz"),
    (rb"RIFF....WAVE", "a WAV file", "save the samples as .npy, .mat or CSV"),
    (rb"\x89PNG|\xff\xd8\xff[\xe0\xe1\xdb]|GIF8[79]a|%PDF-", "a picture or a PDF", _RECORD),
)
_BY_NAME = {
    ".sigmf-data": ("SigMF data", f"import it {_RAW} for the datatype cf32_le"),
    ".sigmf": ("a SigMF archive", f"unpack it, and {_SIGMF}"),
    ".wfm.bin": ("the data of a Rohde & Schwarz (R&S) record", _SCOPE),
}
HEAD_BYTES = 4096


def refuse_unread(name: str, head: bytes) -> None:
    """Raise a `ValueError` that names the format, if a file's name or start shows one."""
    head = head.removeprefix(b"\xef\xbb\xbf")
    known = [found for mark, *found in _BY_CONTENT if re.match(mark, head, re.DOTALL)]
    known += [[*found] for end, found in _BY_NAME.items() if name.lower().endswith(end)]
    if known:
        what, advice = known[0]
        raise ValueError(f"it is {what}, which labdsp does not read: {advice}")
