"""Finds the sheets and other parts in the zip archive that .xlsx and .xlsb files both are."""

import codecs
import posixpath
import re
import zipfile
from xml.etree import ElementTree

from .workbook_survey import pack_zip


class Package:
    """The parts of an Excel workbook's archive.

    Attributes:
        workbook_part: The name of the part that lists the sheets.
        worksheet_parts: The name of each worksheet's part, by the id under which that list refers to it.
    """

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        # The names of parts ignore case, and some writers on Windows put backslashes in them.
        self._members = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
        usual: list[str] = [name for name in ("xl/workbook.xml", "xl/workbook.bin") if name in self._members]
        found = usual or list(self._find_related("", "officeDocument").values())
        if not found:
            raise ValueError("it has no list of sheets")
        self.workbook_part = found[0]
        self.worksheet_parts = self._find_related(self.workbook_part, "worksheet")
        folder, extension = posixpath.dirname(self.workbook_part), posixpath.splitext(self.workbook_part)[1]
        # The parts with the strings and the styles, by their usual names.
        self._tables = {
            posixpath.join(folder, kind + extension): part
            for kind in ("sharedStrings", "styles")
            for part in self._find_related(self.workbook_part, kind).values()
        }

    def read(self, part: str, byte_count: int = -1) -> bytes:
        """Returns the part's content, or only so many bytes from its start."""
        if part not in self._members:
            raise ValueError(f"its part `{part}` is missing")
        with self._archive.open(self._members[part]) as file:
            return file.read(byte_count)

    def read_shared_parts(self) -> dict[str, bytes]:
        """Returns the parts that are needed to read any sheet, under the names by which calamine looks for them.

        Reading them verifies their checksums, which calamine does not do.
        """
        parts = ["[content_types].xml", _name_relationships(""), _name_relationships(self.workbook_part)]
        names = {self._members[part]: part for part in [*parts, self.workbook_part] if part in self._members}
        return {name: self.read(part) for name, part in (names | self._tables).items() if part in self._members}

    @property
    def has_usual_names(self) -> bool:
        """Returns whether the strings and the styles are where calamine looks for them."""
        return all(name.lower() == part for name, part in self._tables.items())

    def repack(self, part: str, content: bytes) -> bytes:
        """Returns an archive with the shared parts in UTF-8 and one sheet, which is `part` and has this content."""
        shared = {name: to_utf8(xml) for name, xml in self.read_shared_parts().items()}
        return pack_zip({**shared, self._members[part]: content})

    def _find_related(self, part: str, kind: str) -> dict[str, str]:
        """Returns the names of the parts of this kind that `part` refers to, by their ids."""
        folder = "/" + posixpath.dirname(part)
        return {
            link.get("Id", ""): posixpath.normpath(posixpath.join(folder, link.get("Target", ""))).lstrip("/").lower()
            for link in ElementTree.fromstring(self.read(_name_relationships(part)))
            if posixpath.basename(link.get("Type", "")) == kind
        }


def to_utf8(xml: bytes) -> bytes:
    """Returns an XML document, or the start of one, in UTF-8."""
    if xml.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif declared := re.match(rb"""<\?xml[^>]*encoding=["'](?!(?i:utf))([\w-]+)""", xml):
        encoding = declared[1].decode()
    else:
        return xml
    return re.sub(r"^<\?xml[^>]*>", "", xml.decode(encoding, "replace")).encode()


def _name_relationships(part: str) -> str:
    """Returns the name of the part that lists what `part` refers to. The archive as a whole has the name ""."""
    folder, name = posixpath.split(part)
    return posixpath.join(folder, "_rels", f"{name}.rels")
