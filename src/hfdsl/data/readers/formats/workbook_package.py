"""Finds the sheets and other parts in the zip archive that .xlsx and .xlsb files both are."""

import posixpath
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

    def read(self, part: str, byte_count: int = -1) -> bytes:
        """Returns the part's content, or only so many bytes from its start."""
        if part not in self._members:
            raise ValueError(f"its part `{part}` is missing")
        with self._archive.open(self._members[part]) as file:
            return file.read(byte_count)

    def read_shared_parts(self) -> dict[str, bytes]:
        """Returns the parts that are needed to read any sheet, by name.

        Reading them verifies their checksums, which calamine does not do.
        """
        parts = ["[content_types].xml", _name_relationships(""), _name_relationships(self.workbook_part)]
        parts += [self.workbook_part, *self._find_related(self.workbook_part, "sharedStrings", "styles").values()]
        return {self._members[part]: self.read(part) for part in parts if part in self._members}

    def repack(self, part: str, content: bytes) -> bytes:
        """Returns an archive with the shared parts and one sheet, which has the name `part` and this content."""
        return pack_zip({**self.read_shared_parts(), self._members[part]: content})

    def _find_related(self, part: str, *kinds: str) -> dict[str, str]:
        """Returns the names of the parts of these kinds that `part` refers to, by their ids."""
        folder = "/" + posixpath.dirname(part)
        return {
            link.get("Id", ""): posixpath.normpath(posixpath.join(folder, link.get("Target", ""))).lstrip("/").lower()
            for link in ElementTree.fromstring(self.read(_name_relationships(part)))
            if posixpath.basename(link.get("Type", "")) in kinds
        }


def _name_relationships(part: str) -> str:
    """Returns the name of the part that lists what `part` refers to. The archive as a whole has the name ""."""
    folder, name = posixpath.split(part)
    return posixpath.join(folder, "_rels", f"{name}.rels")
