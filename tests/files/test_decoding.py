"""Text in every listed encoding is decoded exactly, and other encodings keep their numbers."""

import codecs

import pytest

from jaxci import DataError, DataWarning, read_table
from jaxci.files.decoding import decode

BODY = "0,5;1,25\n-2,5;3,75\n"
WESTERN = {
    "German": f"Größe;Maß\n{BODY}",
    "French": f"durée d’été;cœur\n{BODY}",
    "Spanish": f"año;¿presión?\n{BODY}",
    "Nordic": f"højde;määrä\n{BODY}",
    "symbols": f"µg/m³;°C\n{BODY}",
    "one symbol": f"a;€\n{BODY}",
    "one accent, at the end": "a;b\n" + "1,5;x\n" * 3000 + "2,5;é\n",
    "one accent, in the last byte": "a;b\n1,5;x\n2,5;é",
    "many accents": "V0|X_1\n3|ÅÄÖ\n3|ÅÄÖ\n3|ÅÄÖ\nÅÄÖ|ÅÄÖ\n3|3\n",
    "a name like a declaration": f"coding: utf-16;é\n{BODY}",
}
ALL = WESTERN | {
    "Polish": f"wysokość;Źródło\n{BODY}",
    "Russian": f"доза;высота над морем\n{BODY}",
    "Chinese": f"剂量;血压\n{BODY}",
    "Japanese": f"はんのう;ボリューム\n{BODY}",
}


@pytest.mark.parametrize("text", ALL.values(), ids=ALL)
def test_unicode(text):
    for encoding in ["utf-8", "utf-16-le", "utf-16-be"]:
        assert decode(text.encode(encoding)) == text
    for encoding in ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]:
        assert decode(f"\ufeff{text}".encode(encoding)) == text


@pytest.mark.parametrize("text", WESTERN.values(), ids=WESTERN)
def test_windows_1252(text):
    # Only an even number of bytes could be mistaken for UTF-16, so both parities are tried.
    for padding in [b"", b"\x00", bytes(100), bytes(101)]:
        assert decode(text.encode("cp1252") + padding) == text


@pytest.mark.parametrize(
    "content",
    [
        "Essai à Lyon\n".encode("cp1252") + f"dose;µg\n{BODY}".encode(),
        codecs.BOM_UTF8 + f"dose;µg\n{BODY}".encode("cp1252"),
    ],
    ids=["a title in Windows-1252", "a false byte-order mark"],
)
def test_two_encodings_in_one_file_are_warned_of(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content)
    with pytest.warns(DataWarning, match="not UTF-8 throughout"):
        assert read_table(path).to_numpy().tolist() == [[0.5, 1.25], [-2.5, 3.75]]


@pytest.mark.parametrize(
    ("language", "encoding"), [("Russian", "cp1251"), ("Chinese", "gbk"), ("Japanese", "cp932")]
)
@pytest.mark.parametrize("end", ["", "\n"])
def test_another_encoding_garbles_only_the_names(tmp_path, language, encoding, end):
    path = tmp_path / "table.csv"
    path.write_bytes((ALL[language] + end).encode(encoding))
    with pytest.warns(DataWarning, match="Windows-1252"):
        assert read_table(path).to_numpy().tolist() == [[0.5, 1.25], [-2.5, 3.75]]


def test_a_byte_that_windows_1252_lacks():
    assert decode("Ź;b\n–1;2\n".encode("cp1250")) == "\ufffd;b\n–1;2\n"


@pytest.mark.parametrize("end", ["", "\n"])
def test_a_zero_byte_does_not_make_a_file_utf16(end):
    with pytest.raises(DataError, match="Line 4 has the control character"):
        decode(f"{WESTERN['German']}1;2\x00\n{end}".encode("cp1252"))
