"""Turn the bytes of a file into text, and refuse a file that is not plain text."""

import re

import chardet

from jaxci.errors import DataError, DataWarning, warn

_NOT_UNICODE = "Windows-1252"  # the encoding of every file that is not Unicode
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", _NOT_UNICODE]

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
# Read as Windows-1252, another script gives long runs of characters that are not ASCII. An accented
# letter in UTF-8 gives Â or Ã and a symbol.
_GARBLED_NAME = re.compile("[^\x00-\x7f\xa0]{4}|[ÂÃ][\xa1-\xbf]|^ï»¿")


def decode(content: bytes) -> str:
    """Return the file's text, with Unix line ends and without invisible characters."""
    for signature, description in _UNSUPPORTED_FORMATS.items():
        if re.match(signature, content):
            raise DataError(
                f"The file is {description}. Save the table as CSV or as a plain .xlsx."
            )
    # Old programs pad a file with zeros, or end it with Ctrl-Z.
    length = len(content.rstrip(b"\x00\x1a"))
    detected = chardet.detect(content, include_encodings=_ENCODINGS, max_bytes=max(length, 1))
    encoding = detected["encoding"] or _NOT_UNICODE
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Other code pages use the five bytes that Windows-1252 lacks, but only in names and labels.
        encoding, text = _NOT_UNICODE, content.decode(_NOT_UNICODE, errors="replace")
    text = _INVISIBLE_CHARACTER.sub("", text).rstrip("\x00\x1a")
    _check_plain_text(text)
    if encoding == _NOT_UNICODE and _GARBLED_NAME.search(text):
        warn(
            "The file is not UTF-8 throughout and was read as Windows-1252, which seems to garble "
            "its names. Save it as UTF-8 to keep the names.",
            DataWarning,
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")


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
