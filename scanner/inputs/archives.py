"""Zip and tar files as stores. Nothing is unpacked to disk, so a member's name can do no harm."""

import bz2
import gzip
import io
import lzma
import posixpath
import tarfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, Generic, TypeVar, cast

from converters.errors import first_line
from scanner.errors import InputError
from scanner.inputs.items import MAX_FILE_BYTES, Encoded, Item, check_count, check_held
from scanner.inputs.stores import MAX_DEPTH, Folder, is_hidden
from scanner.inputs.text import decode_text

MAX_MEMBERS = 1_500_000
MAX_EXPANSION = 200  # times the archive's own size, once past MAX_FILE_BYTES
_MAX_HEADER = 1 << 20
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}

Member = TypeVar("Member")


@contextmanager
def as_input_error(path: Path, kind: str) -> Iterator[None]:
    """Libraries raise many types for a damaged file."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except Exception as error:
        raise InputError(
            f"{path} is not a readable {kind} ({first_line(error)}). Download or save it again."
        ) from error


def check_expansion(size: int, path: Path) -> None:
    if size > max(MAX_FILE_BYTES, MAX_EXPANSION * path.stat().st_size):
        raise InputError(
            f"{path} unpacks to over {MAX_EXPANSION} times its size, which images do not. "
            "If you trust it, unpack it and give the result."
        )


def open_zip(path: Path) -> zipfile.ZipFile:
    """Only with the methods that zipfile unpacks a bounded piece at a time."""
    archive = zipfile.ZipFile(path)
    members = archive.infolist()
    check_count(len(members), path, MAX_MEMBERS)
    if any(member.flag_bits & 1 for member in members):
        raise InputError(f"{path} is encrypted. Unpack it and give the folder.")
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise InputError(f"{path} is compressed with a method other than Deflate. Unpack it and give the folder.")
    check_expansion(sum(member.file_size for member in members), path)
    return archive


class _Archive(Generic[Member]):
    def __init__(self, path: Path, members: Iterable[tuple[str, Member]]) -> None:
        self._path = path
        self._members = {posixpath.normpath("/" + name.replace("\\", "/")).lstrip("/"): at for name, at in members}
        self._members.pop("", None)

    def tree(self, path: str = "") -> Folder:
        top, prefix = Folder(path), posixpath.join(path, "")
        for parts in sorted(name.removeprefix(prefix).split("/") for name in self._members if name.startswith(prefix)):
            if len(parts) > MAX_DEPTH:
                raise InputError(f"{self._path} is over {MAX_DEPTH} folders deep. Unpack the images' own folder.")
            if any(map(is_hidden, parts)):
                top.hidden += 1
                continue
            folder = top
            for name in parts[:-1]:
                folder = folder.folders.setdefault(name, Folder(posixpath.join(folder.path, name)))
            folder.files.append(posixpath.join(folder.path, parts[-1]))
        return top

    def has(self, path: str) -> bool:
        return posixpath.normpath(path) in self._members

    def open(self, path: str) -> IO[bytes]:
        return io.BytesIO(self._read(path))

    def text(self, path: str) -> str:
        return decode_text(self._read(path), self.shown(path))

    def fetch(self, paths: Sequence[str]) -> list[Item]:
        return [Encoded(self.shown(path), partial(self._read, posixpath.normpath(path))) for path in paths]

    def shown(self, path: str = "") -> str:
        return f"{self._path}/{path}" if path else str(self._path)

    def _read(self, path: str) -> bytes:
        raise NotImplementedError

    def _check_size(self, path: str, size: int) -> None:
        if not 0 <= size <= MAX_FILE_BYTES:
            raise InputError(f"{self.shown(path)} is larger than {MAX_FILE_BYTES >> 20} MiB. Unpack the archive.")


class Zip(_Archive[zipfile.ZipInfo]):
    def __init__(self, path: Path) -> None:
        with as_input_error(path, "zip file"):
            self._zip = open_zip(path)
            super().__init__(path, ((_name(at), at) for at in self._zip.infolist() if not at.filename.endswith("/")))

    def open(self, path: str) -> IO[bytes]:
        return self._zip.open(self._members[path])

    def _read(self, path: str) -> bytes:
        member = self._members[path]
        self._check_size(path, member.file_size)
        with as_input_error(self._path, "zip file"), self._zip.open(member) as file:
            return file.read(member.file_size)


def _name(member: zipfile.ZipInfo) -> str:
    """macOS and Linux write UTF-8 names without saying so."""
    if not member.flag_bits & 0x800:
        with suppress(UnicodeError):
            return member.filename.encode("cp437").decode()
    return member.filename


class Tar(_Archive[tuple[int, int]]):
    """A member is an offset and a size. A link has the size -1, unless it is a hard link to an earlier member."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            head = file.read(8)
        self._unpack = next((opener for magic, opener in _COMPRESSIONS.items() if head.startswith(magic)), None)
        members: dict[str, tuple[int, int]] = {}
        with (
            as_input_error(path, "tar file"),
            (self._unpack or open)(path, "rb") as file,
            tarfile.open(fileobj=cast(IO[bytes], _Headers(file, path)), mode="r:") as archive,
        ):
            for count, member in enumerate(archive):
                check_count(count, path, MAX_MEMBERS)
                if member.size < 0:
                    raise ValueError("a member has a negative size")
                if member.isfile():
                    members[member.name] = member.offset_data, member.size
                elif not member.isdir():
                    members[member.name] = members.get(member.linkname, (0, -1)) if member.islnk() else (0, -1)
        super().__init__(path, members.items())

    def fetch(self, paths: Sequence[str]) -> list[Item]:
        """A compressed tar can only be read from its start, so all that is wanted is read in one pass and kept."""
        if not self._unpack:
            return super().fetch(paths)
        places = {path: self._members[posixpath.normpath(path)] for path in paths}
        check_held(sum(size for _, size in places.values()), self._path)
        content = self._read_all(set(places.values()))
        return [Encoded(self.shown(path), partial(bytes, content[places[path]])) for path in paths]

    def _read(self, path: str) -> bytes:
        place = self._members[path]
        self._check_size(path, max(place[1], 0))
        return self._read_all([place])[place]

    def _read_all(self, places: Iterable[tuple[int, int]]) -> dict[tuple[int, int], bytes]:
        content = {}
        with as_input_error(self._path, "tar file"), (self._unpack or open)(self._path, "rb") as file:
            for offset, size in sorted(places):
                file.seek(offset)
                content[offset, size] = file.read(max(size, 0))
        return content


class _Headers:
    """What tarfile may read while it lists: it believes the sizes that headers claim."""

    def __init__(self, file: IO[bytes], path: Path) -> None:
        self._file, self._path, self.tell = file, path, file.tell

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _MAX_HEADER:
            raise ValueError("a header is too long")
        check_expansion(self.tell() + size, self._path)
        return self._file.read(size)

    def seek(self, offset: int) -> int:
        check_expansion(offset, self._path)
        return self._file.seek(offset)
