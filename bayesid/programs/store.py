"""The folder in which a program's runs are kept, each under a checksum of all that it was given.

    KEY.npz          a response
    failed/KEY/      the folder of a run that failed, with `failure.json`
    running/…        the folder of a run that is going on
    finished/KEY/    that of one which has ended well, until its response is stored

Every change is one rename, so any number of processes may use it at once, and any of them may be killed.
"""

import contextlib
import io
import json
import shutil
import uuid
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bayesid.core.errors import BayesidError
from bayesid.core.files import PARTIAL, write_file
from bayesid.core.stored import FORMAT_VERSION, check_format, to_json
from bayesid.programs.request import Failure, Response

RUNS_FOLDER, FAILURE_FILE = "runs", "failure.json"
KEY_LENGTH = 20
_ANY_KEY = "[0-9a-f]" * KEY_LENGTH


@dataclass(frozen=True)
class Store:
    """The runs in one folder."""

    folder: Path

    def response(self, key: str) -> Response | None:
        """The stored response, unless there is none or it is damaged."""
        try:
            with (path := self.folder / f"{key}.npz").open("rb") as file, np.load(file) as archive:
                version, found = (
                    archive["format_version"],
                    (archive["time"], archive["values"], archive["seconds"]),
                )
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        check_format(int(version), path)
        return Response(found[0], found[1], float(found[2]))

    def failure(self, key: str) -> Failure | None:
        """The stored failure, unless there is none or its folder has been deleted."""
        folder = self.folder / "failed" / key
        try:
            facts = json.loads((folder / FAILURE_FILE).read_bytes())
        except (OSError, ValueError):
            return None
        check_format(facts["format_version"], folder / FAILURE_FILE)
        return Failure(facts["cause"], facts["detail"], str(folder), facts["limit"])

    def has(self, key: str) -> bool:
        return (self.folder / f"{key}.npz").exists()

    def keep(self, key: str, response: Response) -> None:
        """Store a response, and delete what its run has left."""
        content = io.BytesIO()
        arrays = {"time": response.time, "values": response.values, "seconds": response.seconds}
        np.savez(content, format_version=FORMAT_VERSION, **arrays)  # type: ignore[arg-type]
        self._make(self.folder)
        write_file(self.folder / f"{key}.npz", content.getvalue())
        for kind in ("finished", "failed"):
            shutil.rmtree(self.folder / kind / key, ignore_errors=True)

    def keep_failure(self, key: str, failure: Failure, folder: Path, given: dict[str, float]) -> Failure:
        """Keep a failed run's folder, with the cause and the parameters that it was `given`."""
        facts = {
            "cause": failure.cause,
            "detail": failure.detail,
            "limit": failure.limit,
            "parameters": given,
        }
        write_file(folder / FAILURE_FILE, to_json(facts, versioned=True))
        return failure._replace(folder=str(self.move(folder, "failed", key)))

    def fresh_folder(self, key: str) -> Path:
        """An empty folder for a run. It has a name of its own, since a killed attempt's solver may linger."""
        return self._make(self.folder / "running" / f"{key}-{uuid.uuid4().hex[:6]}")

    def finished(self, key: str) -> Path | None:
        """The folder of a run that ended well just before a kill."""
        return path if (path := self.folder / "finished" / key).is_dir() else None

    def move(self, folder: Path, kind: str, key: str) -> Path:
        shutil.rmtree(target := self._make(self.folder / kind) / key, ignore_errors=True)
        return folder.replace(target)

    def tidy(self) -> None:
        """Delete what killed attempts have left. Only the holder of the run's lock may."""
        for path in self.folder.glob(f"running/{_ANY_KEY}-*"):
            # It is renamed first, so that a solver that lingers stores no failure.
            with contextlib.suppress(OSError):
                shutil.rmtree(path.replace(path.with_suffix(PARTIAL)))
        for path in self.folder.glob(f".{_ANY_KEY}.*{PARTIAL}"):
            path.unlink(missing_ok=True)

    def copy_from(self, other: "Store") -> None:
        """Take over another store's responses."""
        for path in other.folder.glob(f"{_ANY_KEY}.npz"):
            if not self.has(path.stem):
                write_file(self._make(self.folder) / path.name, path.read_bytes())

    def clear(self) -> None:
        """Delete every run, and nothing else that may be in a folder of this name."""
        for path in self.folder.glob(f"{_ANY_KEY}.npz"):
            path.unlink()
        for kind in ("failed", "finished"):
            for path in self.folder.glob(f"{kind}/{_ANY_KEY}"):
                shutil.rmtree(path, ignore_errors=True)

    @staticmethod
    def _make(folder: Path) -> Path:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise BayesidError(
                f"could not make {folder} for the solver's runs: {error.strerror}; earlier runs are intact, so free "
                "some space or mend the permissions, and run the command again"
            ) from None
        return folder
