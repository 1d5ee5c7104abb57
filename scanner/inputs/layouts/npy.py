"""One array in NumPy's format, read a row at a time. Nothing is ever unpickled."""

import math
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from scanner.errors import InputError
from scanner.inputs.items import check_held


@dataclass(frozen=True)
class Stored:
    where: str
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    start: int  # of the data, after the header
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool

    def whole(self) -> np.ndarray:
        size = self._bytes(self.shape)
        check_held(size, self.where)
        with self.open() as file:
            file.seek(self.start)
            return np.frombuffer(file.read(size), self.dtype).reshape(self.shape, order="F" if self.fortran else "C")

    def rows(self, wanted: Iterable[int]) -> dict[int, np.ndarray]:
        wanted, size = sorted(wanted), self._bytes(self.shape[1:])
        check_held(size * len(wanted), self.where)
        if self.fortran:  # each row is spread over the whole file
            array = self.whole()
            return {row: array[row].copy() for row in wanted}
        rows = {}
        with self.open() as file:
            for row in wanted:
                file.seek(self.start + row * size)
                rows[row] = np.frombuffer(file.read(size), self.dtype).reshape(self.shape[1:])
        return rows

    def _bytes(self, shape: tuple[int, ...]) -> int:
        if self.dtype.hasobject:
            raise InputError(
                f"{self.where} holds pickled objects, which are never loaded. "
                "Save plain arrays: numbers of one shape for the images, and numbers or `labels.astype(str)`."
            )
        return math.prod(shape) * self.dtype.itemsize


def describe(where: str, opener: Callable[[], IO[bytes]], size: int) -> Stored:
    """Read the header alone, and check it against the file's `size` in bytes."""
    with opener() as file:
        major, _ = npy_format.read_magic(file)
        read_header = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
        start = file.tell()
    if min(shape, default=0) < 0 or (not dtype.hasobject and start + math.prod(shape) * dtype.itemsize > size):
        raise ValueError("an array is cut short")
    return Stored(where, opener, start, shape, dtype, fortran)
