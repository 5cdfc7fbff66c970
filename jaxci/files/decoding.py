"""Turn the bytes of a file into text, and refuse a file that is not plain text."""

import codecs
import math
import re

import charset_normalizer

from jaxci.errors import DataError, DataWarning, warn

# Windows-1252 is not a candidate. Nearly any bytes are valid in it, and a table has so few words
# that charset_normalizer would sometimes prefer it for a file in UTF-8.
_UNICODE_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be"]
_WITHOUT_BYTE_ORDER_MARK = ["utf_16_le", "utf_16_be"]

# The first bytes of the formats that cannot be read, each with its description for the message.
_UNSUPPORTED_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    rb"\x1f\x8b|\xfd7zXZ": "compressed twice",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7-Zip or RAR archive",
    rb"(?s).{257}ustar[\x00 ]{1,2}(00|\x00)": "a tar archive",
    rb"(RDX[23]\n)?X\n\x00\x00\x00": "in R's own format",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "in SAS's own format",
    rb"ARROW1\x00": "a Feather file",
    rb"%PDF": "a PDF document",
    rb"\{\\rtf": "a rich text document",
}
_MARKUP = re.compile(r'\s*(<(\?xml|!doctype|html|table)|\{\s*"|\[\s*[\[{])', re.IGNORECASE)
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x19]")
_INVISIBLE_CHARACTER = re.compile("[\ufeff\u200b\u200e\u200f\u2060\u202a-\u202e]")
_ESCAPED_BYTES = re.compile("[\udc80-\udcff]+")  # how Python escapes bytes that are not UTF-8
# Western European words rarely have four characters in a row that are not ASCII.
_GARBLED_WORD = re.compile("[^\x00-\x7f\xa0]{4}")


def decode(content: bytes) -> str:
    """Return the file's text, with Unix line ends and without invisible characters."""
    for signature, description in _UNSUPPORTED_FORMATS.items():
        if re.match(signature, content):
            raise DataError(
                f"The file is {description}. Save the table as CSV or as a plain .xlsx."
            )
    # In UTF-16, every digit has a zero byte. Text without them could pass for Chinese in UTF-16.
    unpadded = content.rstrip(b"\x00")
    could_be_utf16 = unpadded.count(0) > len(unpadded) / 20
    matches = charset_normalizer.from_bytes(
        content,
        cp_isolation=_UNICODE_ENCODINGS,
        cp_exclusion=None if could_be_utf16 else _WITHOUT_BYTE_ORDER_MARK,
        threshold=math.inf,  # by default, text that is mostly digits and symbols can be rejected
        preemptive_behaviour=False,  # a cell such as "coding: utf-16" declares nothing
    )
    match = next(filter(_is_plausible, matches), None)  # they are sorted with the best first
    text = _decode_windows_1252(content) if match is None else str(match)
    # Old programs pad a file with zeros, or end it with Ctrl-Z.
    text = _INVISIBLE_CHARACTER.sub("", text).rstrip("\x00\x1a")
    _check_plain_text(text)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _is_plausible(match: charset_normalizer.CharsetMatch) -> bool:
    """Reject UTF-16 without a line end, which is binary data or has the wrong byte order."""
    text = str(match)
    return match.encoding not in _WITHOUT_BYTE_ORDER_MARK or "\n" in text or "\r" in text


def _decode_windows_1252(content: bytes) -> str:
    """Decode a file that is not valid Unicode, and warn if its names appear garbled.

    The file may be UTF-8 with a few Windows-1252 characters pasted in. Then only those are decoded
    as Windows-1252. A library cannot do this, since it chooses one encoding for the whole file.
    """
    content = content.removeprefix(codecs.BOM_UTF8)
    as_utf8 = content.decode("utf-8", errors="surrogateescape")
    valid_part = _ESCAPED_BYTES.sub("", as_utf8)
    n_invalid_bytes = len(as_utf8) - len(valid_part)
    n_multibyte_characters = len(valid_part) - len(valid_part.encode("ascii", errors="ignore"))
    # In a file with another encoding, only a few bytes form UTF-8 characters by chance.
    if n_multibyte_characters > n_invalid_bytes:
        return _ESCAPED_BYTES.sub(
            lambda run: run[0].encode(errors="surrogateescape").decode("cp1252", errors="replace"),
            as_utf8,
        )
    text = content.decode("cp1252", errors="replace")
    if _GARBLED_WORD.search(text) and not _CONTROL_CHARACTER.search(text):
        warn(
            "The file is not UTF-8 and was read as Windows-1252, which seems to garble its "
            "names. The numbers are not affected. Save it as UTF-8 to keep the names.",
            DataWarning,
        )
    return text


def _check_plain_text(text: str) -> None:
    """Refuse binary data, text with a control character, and JSON, HTML or XML."""
    if control := _CONTROL_CHARACTER.search(text):
        # Control characters make up about a tenth of random bytes, and half of a UTF-16 file that
        # could not be decoded. If there are far fewer, the file is text with a faulty cell.
        are_rare = len(_CONTROL_CHARACTER.findall(text)) < max(len(text) / 50, 2)
        if are_rare and len(text.splitlines()) > 1:
            lines = text[: control.end()].splitlines()
            raise DataError(
                f"Line {len(lines):,} has the control character {control[0]!r}, after "
                f"{lines[-1][-21:-1]!r}. Remove it, or export the table again."
            )
        raise DataError(
            "The file is neither text nor in a known format, or it is damaged or cut short. "
            "Save the table as CSV."
        )
    if _MARKUP.match(text):
        raise DataError("The file holds JSON, HTML or XML. Save the table as CSV or .xlsx.")
