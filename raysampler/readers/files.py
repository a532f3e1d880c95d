"""From a path to bytes, and from bytes to UTF-8 text with plain line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import unicodedata
import zipfile
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import IO, Any

from raysampler.errors import InputError
from raysampler.readers.ids import listed
from raysampler.readers.limits import check_unpacked, decoding
from raysampler.readers.options import stating

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")
_TOML_COMMENT = re.compile(rb"""(?s)("{3}.*?"{3}|'{3}.*?'{3}|"(?:[^"\\\r\n]|\\.)*"|'[^'\r\n]*')|#[^\r\n]*""")
_WESTERN_SIGNS = frozenset("€…‘’“”•–—\xa0£§©ª«®°±²³´µ·º»×")
_WESTERN_LETTERS = frozenset("šœž" + bytes(range(0xC0, 0x100)).decode("cp1252"))


@dataclass
class File:
    """A file's unpacked content. `origin` names it in messages."""

    origin: str
    suffix: str
    content: bytes
    encoding: str | None
    notes: list[str] = field(default_factory=list)

    @property
    def is_binary(self) -> bool:
        head = self.content[:2048]
        controls = len(re.findall(rb"[\x00-\x08\x0e-\x19]", head))
        return controls > max(2, len(head) // 50) and _wide_encoding(head) is None

    @cached_property
    def utf8(self) -> bytes:
        """The text, line for line, so that line numbers stay the file's own."""
        if self.is_binary:
            raise InputError(f"{self.origin} is not text, nor a format that is read here. Save it as CSV or Parquet.")
        text = self._transcoded().removeprefix(codecs.BOM_UTF8)
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n").replace(b"\0", b"").removesuffix(b"\x1a")
        if text.startswith(b"```"):
            text = re.sub(rb"(?m)^```.*", b"", text)
        if not text or text.isspace():
            raise InputError(f"{self.origin} is empty. Save or export it again.")
        return text

    def head(self) -> str:
        """Enough of the text to tell its format by."""
        return "" if self.is_binary else _in_columns(self.utf8[:65536].decode(errors="ignore"))

    def fixed_lines(self) -> list[str]:
        """The lines of a fixed-width format."""
        return _in_columns(self.utf8.decode()).split("\n")

    def _transcoded(self) -> bytes:
        encoding = _wide_encoding(self.content[:2048])
        if encoding is None:
            if self.content.isascii():
                return self.content
            text = self.content.decode(errors="surrogateescape")
            if not _NOT_UTF8.search(text):
                return self.content
            if self.encoding is None:
                return self._western(text).encode()
            encoding = self.encoding
        try:
            return self.content.decode(encoding).encode()
        except UnicodeError:
            raise InputError(f"{self.origin} is not valid {encoding} text. Save it again as UTF-8.") from None

    def _western(self, text: str) -> str:
        """Bytes that are not UTF-8 are taken as cp1252 only if they read as accents in Latin words, or as signs."""

        def restore(run: re.Match[str]) -> str:
            letters = run[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")
            beside = text[max(run.start() - 1, 0) : run.start()] + text[run.end() : run.end() + 1]
            accents = set(letters) - _WESTERN_SIGNS
            in_word = re.search("[A-Za-z]", beside) or letters == "à"
            if len(letters) > 2 or (accents and not (in_word and accents <= _WESTERN_LETTERS)):
                line = len(re.findall("\r\n?|\n", text[: run.start()])) + 1
                cure = stating('encoding = "cp1251" (or cp1250, cp1252, cp932, gbk, ...)')
                raise InputError(
                    f"{self.origin}, line {line}: the text is not UTF-8, and its encoding cannot be told. "
                    f"Save the file as UTF-8 or, for a data file, {cure}."
                )
            return letters

        restored = _NOT_UTF8.sub(restore, text)
        first = next(_NOT_UTF8.finditer(text)).start()
        sample = " ".join(restored[max(first - 10, 0) : first + 10].split())
        self.notes.append(f"not UTF-8, so read as cp1252, as in '{sample}'; if that is wrong, {stating('encoding')}")
        return restored


def _in_columns(text: str) -> str:
    """One character a column, and plain spaces."""
    return text if text.isascii() else re.sub("[\xa0\u2007\u202f]", " ", unicodedata.normalize("NFC", text))


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for zeros, letters, encoding in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros) and letters.count(0) < 0.05 * len(letters):
            return encoding
    return None


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def existing_path(source: Any, name: str) -> Path:
    if re.match(r"\w{2,}://", str(source)):
        raise InputError(f"{name}: {source} is an address. Download the file, and give its path.")
    if re.search(r"[\x00-\x1f]", str(source)):
        raise InputError(f"{name}: the path {str(source)!r} holds a backslash escape. Write it with forward slashes.")
    path = Path(os.path.expanduser(source))
    if os.path.isdir(path):
        raise InputError(f"{name}: {path} is a folder. Give the path of a file.")
    if not os.path.isfile(path):
        siblings = os.listdir(path.parent) if os.access(path.parent, os.R_OK) and path.parent.is_dir() else []
        near = get_close_matches(path.name, siblings, n=1)
        cure = f"Did you mean '{near[0]}'?" if near else "Check the path: in a run file it is relative to that file."
        raise InputError(f"{name}: there is no file {path}. {cure}")
    return path


def open_file(source: Any, name: str, encoding: str | None = None) -> File:
    """Read the file, and unpack it if it is compressed. Its first bytes tell that, whatever its name says."""
    path = existing_path(source, name)
    origin, size = str(path), path.stat().st_size
    check_unpacked(origin, size, size)
    try:
        content = path.read_bytes()
    except OSError as failure:
        raise InputError(f"{origin} cannot be opened: {failure.strerror}. Check its permissions.") from None
    inner = Path(path.stem if path.suffix.lower() in _PACKED_SUFFIXES else path.name)
    with decoding(origin, "a compressed file"):
        for magic, module in ((rb"\x1f\x8b", gzip), (rb"BZh\d1AY", bz2), (rb"\xfd7zXZ", lzma)):
            if re.match(magic, content):
                content = _unpack(module.open(io.BytesIO(content)), origin, size)
        if content.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            check_unpacked(origin, size, sum(member.file_size for member in archive.infolist()))
            members = [member for member in archive.namelist() if not re.search(r"/$|^__MACOSX", member)]
            if any(member.endswith("-Column-Metadata.csv") for member in members):  # as data.census.gov packs a table
                members = [member for member in members if member.endswith("-Data.csv")] or members
            if "xl/workbook.xml" in members:
                inner = inner.with_name("workbook.xlsx")
            elif len(members) == 1:
                inner, content = Path(members[0]), _unpack(archive.open(members[0]), origin, size)
            else:
                raise InputError(f"{origin} holds {listed(members, 3)}. Give one table, as CSV, Parquet or .xlsx.")
    return File(origin, inner.suffix.lower(), content, encoding)


def _unpack(stream: IO[bytes], origin: str, packed: int) -> bytes:
    unpacked = io.BytesIO()
    while block := stream.read(1 << 24):
        unpacked.write(block)
        check_unpacked(origin, packed, unpacked.tell())
    return unpacked.getvalue()


def read_text(path: Any) -> str:
    """A run file's TOML, however an editor saved it. No-break spaces outside quotes become spaces."""
    file = open_file(path, "The run file")
    if not file.is_binary and _wide_encoding(file.content[:2048]) is None:  # comments may be in any code page
        file.content = _TOML_COMMENT.sub(lambda found: found[1] or b"#", file.content)
    text = file.utf8.decode()
    return re.sub(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|[\xa0\u202f\u3000]""", lambda found: found[1] or " ", text)
