"""Files of other people's repositories, read from git's objects. Nothing is checked out or run."""

import subprocess
from dataclasses import dataclass
from pathlib import Path

from benchmarks.corpus.errors import BuildError


class MissingRepository(BuildError):
    def __init__(self, repo: str) -> None:
        super().__init__(f"there is no clone of {repo}")
        self.repo = repo


@dataclass(frozen=True)
class Clone:
    git_dir: Path

    def read(self, commit: str, path: str) -> bytes:
        return self._git("cat-file", "blob", f"{commit}:{path}")

    def files(self, commit: str, folder: str) -> dict[str, str]:
        """The object id of each file under `folder`, by its path inside that folder."""
        found = {}
        for line in self._git("ls-tree", "-r", "-z", f"{commit}:{folder}").split(b"\0")[:-1]:
            description, _, path = line.decode(errors="replace").partition("\t")
            found[path] = description.split()[2]
        return found

    def read_objects(self, ids: list[str]) -> list[bytes]:
        """Many files with one git process. An object that the clone lacks comes back empty."""
        output = self._git("cat-file", "--batch", stdin="".join(f"{one}\n" for one in ids).encode())
        contents = []
        position = 0
        for _ in ids:
            start = output.index(b"\n", position) + 1
            last_word = output[position:start].split()[-1]
            if last_word == b"missing":
                contents.append(b"")
                position = start
            else:
                end = start + int(last_word)
                contents.append(output[start:end])
                position = end + 1
        return contents

    def _git(self, *arguments: str, stdin: bytes = b"") -> bytes:
        done = subprocess.run(["git", f"--git-dir={self.git_dir}", *arguments], input=stdin, capture_output=True)
        if done.returncode != 0:
            raise BuildError(f"{self.git_dir}: {done.stderr.decode(errors='replace').strip()}")
        return done.stdout


def find(clones: Path, repo: str) -> Clone:
    """The repository, bare or not, at or directly inside `clones`/OWNER/NAME or `clones`/OWNER+NAME."""
    for folder in (clones / repo, clones / repo.replace("/", "+")):
        for candidate in (folder, *sorted(folder.glob("*")), *sorted(folder.glob("*/.git"))):
            if (candidate / "HEAD").is_file() and (candidate / "objects").is_dir():
                return Clone(candidate)
    raise MissingRepository(repo)
