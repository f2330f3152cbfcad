"""Telling a file's format from its first bytes, and unpacking it if it is compressed."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from staqr.errors import StaqrError, listing
from staqr.io import constants
from staqr.io.text import read_bytes

_STREAMS: dict[str, Callable[[Any], Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_READ = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY&SY",
    "xz": rb"\xfd7zXZ\0",
    "zip": rb"PK\x03\x04|PK\x05\x06",
    "xls": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1[\0-\x08\x15]",
    "Feather": rb"ARROW1\0\0",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]@\(#\)",
    "SPSS portable": rb".{0,48}ASCII SPSS PORT FILE",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "rds": rb"X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
    "rda": rb"RD[AX][23]\r?\n",
}
_REFUSED = {
    "an HDF5 or netCDF file": rb"\x89HDF|CDF[\x01\x02\x05]",
    "an SQLite database or a GeoPackage": rb"SQLite format 3\0",
    "an Access database": rb"\0\x01\0\0Standard (Jet|ACE)",
    "a dBase file": rb"[\x03\x30\x83].[\x01-\x0c][\x01-\x1f]...\0",
    "a shapefile": rb"\0\0\x27\x0a",
    "a MATLAB file": rb"MATLAB \d\.\d MAT",
    "a NumPy array": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a SAS catalogue": rb"\0{12}\xc2\xea\x81\x63",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "a PDF document": rb"%PDF-",
    "an RTF document": rb"\{\\rtf",
    "a picture": rb"\x89PNG|\xff\xd8\xff",
    "a 7-Zip archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a tar archive": rb".{257}ustar[\0 ]",
    "a Zstandard archive": rb"\x28\xb5\x2f\xfd",
    "a JSON file": rb'(\xef\xbb\xbf)?\s*(\[\s*)?(\{\s*"[^"]*"\s*:|\[\s*\[)',
    "an HTML or XML file": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)[\s>]",
}
_WORKBOOKS = {"xl/workbook.xml": "xlsx", "content.xml": "ods"}
_MANIFEST, _LOCKED = "META-INF/manifest.xml", "a workbook with a password"
_DOCUMENTS = {
    "xl/workbook.bin": "a binary Excel workbook (xlsb)",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "an Apple Numbers document",
}


@dataclass(frozen=True, eq=False, repr=False)
class Source:
    """A table's file: its ``name`` for messages, its format and its unpacked content."""

    path: Path
    name: str
    format: str
    content: bytes

    @classmethod
    def open(cls, path: Path) -> "Source":
        """Read a file, and take it out of any compression."""
        name, content = path.name, read_bytes(path)
        for _ in range(constants.MOST_LAYERS):
            kind = _format(content, name)
            if kind in _STREAMS:
                with reading(name, kind), _STREAMS[kind](io.BytesIO(content)) as stream:
                    content = _unpacked(stream, name)
            elif kind == "zip":
                with reading(name, "a zip archive or an xlsx workbook"):
                    archive = zipfile.ZipFile(io.BytesIO(content))
                    if workbook := _workbook_format(archive, name):
                        return cls(path, name, workbook, _with_slashes(archive) or content)
                    member = _only_table(archive, name)
                    content = _unpacked(archive.open(member), name)
                name = f"{PurePosixPath(member).name} in {name}"
            else:
                return cls(path, name, kind, content)
        raise StaqrError(f"{name} is an archive within archives. Unpack it first.")


@contextmanager
def reading(name: str, kind: str) -> Iterator[None]:
    """Explain a library's failure, which on a damaged file can be an exception of any class."""
    try:
        yield
    except (StaqrError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        cause = str(error).rstrip(".") or type(error).__name__
        raise StaqrError(
            f"Cannot read {name} as {kind}: {cause}. Save it again, or export it as CSV."
        ) from None


def _format(content: bytes, name: str) -> str:
    for kind, start in (_READ | _REFUSED).items():
        if re.match(start, content[: constants.SIGNATURE_BYTES], re.DOTALL):
            if kind in _REFUSED:
                raise _not_read(name, kind)
            if kind == "xls" and "EncryptedPackage".encode("utf-16-le") in content:
                raise _not_read(name, _LOCKED)
            return kind
    return "text"


def _not_read(name: str, kind: str) -> StaqrError:
    return StaqrError(
        f"{name} is {kind}, which is not read as a table. Save the table as CSV, xlsx or Parquet."
    )


def _workbook_format(archive: zipfile.ZipFile, name: str) -> str | None:
    members = {member.replace("\\", "/") for member in archive.namelist()}
    if _MANIFEST in archive.namelist() and b":encryption-data" in archive.open(_MANIFEST).read(
        1 << 20
    ):
        raise _not_read(name, _LOCKED)
    if documents := sorted(members & _DOCUMENTS.keys()):
        raise _not_read(name, _DOCUMENTS[documents[0]])
    workbook = next((kind for member, kind in _WORKBOOKS.items() if member in members), None)
    limit = constants.WORKBOOK_FACTOR * constants.MOST_UNPACKED
    if workbook and sum(member.file_size for member in archive.infolist()) > limit:
        raise StaqrError(
            f"{name} expands to more than {limit // 10**6:,} MB, the limit for a "
            "workbook. Save the table as CSV or Parquet."
        )
    return workbook


def _with_slashes(archive: zipfile.ZipFile) -> bytes | None:
    """Pack a workbook again, if a program on Windows has put backslashes in its members' names."""
    if not any("\\" in member.orig_filename for member in archive.infolist()):
        return None
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as mended:
        for member in archive.infolist():
            mended.writestr(member.filename.replace("\\", "/"), archive.read(member))
    return packed.getvalue()


def _only_table(archive: zipfile.ZipFile, name: str) -> str:
    aside = re.compile(r"/$|(^|/)(__MACOSX/|\.[^./]|readme|licen[cs]e)|\.(pdf|md)$", re.IGNORECASE)
    members = [member for member in archive.namelist() if not aside.search(member)]
    if not members:
        raise StaqrError(f"{name} is a zip archive with no table in it.")
    if len(members) > 1:
        raise StaqrError(f"{name} holds the files {listing(members)}. Unpack the one to read.")
    return members[0]


def _unpacked(stream: Any, name: str) -> bytes:
    """Unpack piece by piece, since the size that an archive declares may be wrong."""
    pieces, size, limit = [], 0, constants.MOST_UNPACKED
    while piece := stream.read(1 << 20):
        pieces.append(piece)
        if (size := size + len(piece)) > limit:
            raise StaqrError(
                f"{name} expands to more than {limit // 10**6:,} MB, the limit for a "
                "compressed table. If it is meant to be so large, unpack it first."
            )
    return b"".join(pieces)
