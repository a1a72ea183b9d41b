"""Checkpoints, from which a killed job resumes.

A checkpoint is a directory of .npz files: one for the sums over the data, and one for each solve.
Every key in them is part of the format, which docs/reference/result.md describes.
Files of earlier formats are converted when they are read.
"""

import dataclasses
import functools
import hashlib
import io
import json
import uuid
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from rvmd_dask.common.locations import UNFINISHED, Location
from rvmd_dask.engine.planning.partitioning import Partition
from rvmd_dask.engine.reading import Reading, Trials
from rvmd_dask.engine.reductions.checksums import Checksums
from rvmd_dask.engine.reductions.sums import Sums
from rvmd_dask.io.identity import Samples
from rvmd_dask.solver.classification.kinds import Classification, Remainder
from rvmd_dask.solver.filling import Filling
from rvmd_dask.solver.problem.basis import Basis
from rvmd_dask.solver.problem.modes import Modes, Origin, Roles
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.settings import Settings
from rvmd_dask.solver.solve import Run

FORMAT_VERSION = 5
_READ_FILE = "read.npz"
# The keys of ``Modes.arrays``, in their order. "amplitudes" holds ``Modes.c_hat``.
_MODE_KEYS = ("a", "b", "c", "amplitudes", "frequency", "group", "alpha", *Roles._fields)
_CLASSIFICATION_KEYS = [
    each.name for each in dataclasses.fields(Classification) if each.name != "remainders"
]
_READING_KEYS = ("method", "tasks_done", "chunks", "known_lost", "precision")
_FILLING_KEYS = ("filling", "best_filling")
# These follow from the other settings, and so are left out of the name of a solve's file.
_UNHASHED_SETTINGS = ("may_hold", "own_group", "own_roles", "own_coefficient_alpha", "is_trial")
# These are left out of that name while they are off, so that earlier formats' solves are found.
_SETTINGS_AFTER_FORMAT_1 = ("tie_pairs", "free_ends", "adapts", "own_alpha")

T = TypeVar("T")


class Checkpoint:
    """An open checkpoint directory.

    ``description`` identifies the data and the settings of the read, and must match the stored one.
    ``reading`` is the state of the read as it was stored, or None if the checkpoint is new.
    """

    def __init__(self, directory: Location, description: Mapping[str, Any]) -> None:
        """Open the directory, refusing one that is damaged or was made for something else."""
        self._directory = directory
        self._header: dict[str, Any] = {
            "id": uuid.uuid4().hex,
            "description": json.loads(json.dumps(description)),
        }
        self.reading: Reading | None = None
        if (directory / _READ_FILE).exists():
            header, self.reading = self._load(_READ_FILE, _restore_reading)
            self._require_description(header)
            self._header = header
        elif directory.exists() and (
            directory.is_file() or any(UNFINISHED not in name for name in directory.sizes())
        ):
            raise ValueError(
                f"{directory} exists but is not a checkpoint, or is a damaged one. Choose a new "
                "or empty directory."
            )

    @property
    def id(self) -> str:
        """Return the random identifier that the checkpoint got when it was created."""
        return str(self._header["id"])

    def _require_description(self, header: dict[str, Any]) -> None:
        """Raise unless the stored ``header`` describes the same data and settings."""
        for name, value in self._header["description"].items():
            stored = header["description"].get(name)
            if name == "coordinates" and header["format_version"] == 1:
                # Format 1 has no digest of times that are given as text.
                value = {key: digest for key, digest in value.items() if key in stored}
            if stored != value:
                is_readable = name not in ("coordinates", "weights")
                self._raise_mismatch(f"{name}: {stored} then, {value} now" if is_readable else name)

    def require_method(self, method: str) -> None:
        if self.reading is not None and method not in ("auto", self.reading.method):
            self._raise_mismatch(f"method: {self.reading.method} then, {method} now")

    def require_precision(self, precision: str) -> None:
        """Raise if double precision is asked for, and the stored sums were made in single."""
        if self.reading is not None and (self.reading.precision, precision) == ("single", "double"):
            self._raise_mismatch("precision: single then, double now")

    def require_values(self, samples: Samples, compute_digests: Callable[[Samples], Any]) -> None:
        """Raise if the sampled values differ from those for which the checkpoint was made.

        A new checkpoint records ``samples`` and their digests. An existing one uses its own
        samples, so that the data may have been rechunked.
        """
        found = compute_digests(self._header.setdefault("samples", samples))
        if self._header.setdefault("digests", found) != found:
            self._raise_mismatch("the values or weights in the sampled chunks")

    def _raise_mismatch(self, difference: str) -> None:
        raise ValueError(
            f"The checkpoint {self._directory} belongs to other data or settings ({difference}). "
            "Use another path, or delete it to start over."
        )

    def save_reading(self, reading: Reading) -> None:
        """Store the state of the read, with each array under the key ``<group>.<name>``."""
        groups = {"total": reading.total, "partial": reading.partial}
        groups |= {f"census{index}": each for index, each in enumerate(reading.counts_by_variable)}
        groups |= {name: vars(each) for name in _FILLING_KEYS if (each := getattr(reading, name))}
        state = {name: getattr(reading, name) for name in _READING_KEYS}
        state |= {"is_trial": reading.is_trial, "trials": dataclasses.asdict(reading.trials)}
        state["partition"] = reading.partition and dataclasses.astuple(reading.partition)
        state["cells"] = {name: each.cells for name, each in reading.checksums.items()}
        groups["checksums"] = {
            str(index): np.asarray(each.sums)
            for index, each in enumerate(reading.checksums.values())
        }
        self._save(
            _READ_FILE,
            self._header | state | {"finished": len(reading.counts_by_variable)},
            {f"{group}.{name}": v for group, sums in groups.items() for name, v in sums.items()},
        )

    def save_run(self, settings: Settings, run: Run) -> None:
        arrays = dict(zip(_MODE_KEYS, run.modes.arrays, strict=True))
        arrays |= {
            "history": np.array(run.frequency),
            "change": np.array(run.change),
            "objective": np.array(run.objective),
        }
        header = {"converged": run.converged, "held": run.held, "tol": run.tol}
        if run.errors is not None:
            arrays["errors"] = run.errors
        if found := run.classification:
            arrays |= {name: getattr(found, name) for name in _CLASSIFICATION_KEYS}
            arrays["remainder"] = np.array(list(map(dataclasses.astuple, found.remainders)), float)
        self._save(self._run_file_name(settings), header, arrays)

    def load_run(self, settings: Settings, sampling: Sampling) -> Run | None:
        """Return the stored solve with these settings, finished or not, if there is one."""
        name = self._run_file_name(settings)
        if not (self._directory / name).exists():
            return None
        return self._load(name, functools.partial(self._restore_run, settings, sampling))[1]

    def _restore_run(
        self, settings: Settings, sampling: Sampling, header: dict[str, Any], arrays: Sums
    ) -> Run:
        if header["format_version"] < 4:
            arrays = arrays | Roles.none(len(arrays["c"]))._asdict()
        if "origin" not in arrays:
            arrays = arrays | _roles_from(arrays["bounds"])._asdict()
        if header["format_version"] < 3:  # all modes had the same α
            arrays = arrays | {"alpha": np.full(len(arrays["c"]), settings.alpha)}
        if header["format_version"] == 1:  # no groups; a, b and c held spectral coefficients
            in_time = {name: sampling.observe(arrays[name]) for name in "abc"}
            group = np.arange(len(arrays["c"]))
            arrays = arrays | in_time | {"amplitudes": arrays["c"], "group": group}
        if header["format_version"] < 5 and settings.free_ends:
            c_hat = _without_padding(arrays["amplitudes"], sampling)
            arrays = arrays | {"amplitudes": c_hat, "c": sampling.observe(c_hat)}
        return Run(
            Modes(*(arrays[name] for name in _MODE_KEYS)),
            list(arrays["history"]),
            arrays["change"].tolist(),
            arrays["objective"].tolist(),
            header["converged"],
            header.get("held", []),
            _restore_classification(arrays),
            arrays.get("errors"),
            tol=header.get("tol", settings.tol),
        )

    def _run_file_name(self, settings: Settings) -> str:
        """Return a file name that hashes the checkpoint's id and the settings' names and values."""
        hashed = {
            name: value
            for name, value in dataclasses.asdict(settings).items()
            if (name not in _SETTINGS_AFTER_FORMAT_1 or np.any(value))
            and name not in _UNHASHED_SETTINGS
        }
        text = json.dumps([self.id, hashed], default=_array_digest)
        return f"solve-{hashlib.sha256(text.encode()).hexdigest()[:16]}.npz"

    def _save(self, name: str, header: Mapping[str, Any], arrays: Sums) -> None:
        self._directory.make_directory(private=True)
        _write_npz(self._directory / name, {**header, "format_version": FORMAT_VERSION}, arrays)

    def _load(
        self, name: str, build: Callable[[dict[str, Any], Sums], T]
    ) -> tuple[dict[str, Any], T]:
        """Return the header of the file ``name``, and what ``build`` makes of its content."""
        file = self._directory / name
        stored = file.read()  # outside the try: a failed fetch does not mean damage
        try:
            header, arrays = _parse_npz(stored)
            if header["format_version"] <= FORMAT_VERSION:
                return header, build(header, arrays)
        except MemoryError:
            raise
        except Exception as error:  # zipfile, NumPy and JSON each raise their own types
            raise ValueError(
                f"The checkpoint file {file} is damaged ({type(error).__name__}). Delete "
                f"{self._directory} to start over."
            ) from error
        raise ValueError(f"The checkpoint file {file} has a newer format. Upgrade rvmd-dask.")


def read_checkpoint_id(directory: Location) -> str:
    return str(_parse_npz((directory / _READ_FILE).read())[0]["id"])


def _write_npz(file: Location, header: Mapping[str, Any], arrays: Sums) -> None:
    """Replace ``file`` atomically by the arrays, with ``header`` as JSON in one more array."""
    content: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), "u1"), **arrays}
    buffer = io.BytesIO()
    np.savez(buffer, **content)
    file.replace(buffer.getvalue())


def _parse_npz(stored: bytes) -> tuple[dict[str, Any], Sums]:
    """Return the header and the arrays. The checksums of the zip format detect damage."""
    with np.load(io.BytesIO(stored), allow_pickle=False) as content:
        arrays = dict(content)
    return json.loads(arrays.pop("header").tobytes()), arrays


def _array_digest(array: np.ndarray) -> str:
    return hashlib.sha256(array.tobytes()).hexdigest()


def _roles_from(bounds: np.ndarray) -> Roles:
    """Return the roles of modes that were stored with their ``bounds`` (K, 2) alone.

    Finite bounds marked a selected mode, and equal ones a shared filter. A mode that turns out to
    have a peak is classified by that, whatever its origin.
    """
    origin = np.where(np.isfinite(bounds[:, 1]), Origin.BROAD, Origin.START).astype("int8")
    return Roles(bounds, origin, bounds[:, 0] == bounds[:, 1])


def _without_padding(c_hat: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Convert ĉ on a grid that is padded equally at both ends into ĉ (K, N) on the sampling's."""
    padded, length = sampling.by_run(c_hat), sampling.basis.length
    first = (padded.shape[-1] - length) // 2
    return sampling.from_grid(Basis(padded.shape[-1]).inverse(padded)[..., first : first + length])


def _restore_classification(arrays: Sums) -> Classification | None:
    """Return the classification of a finished solve, with defaults for what its format lacks."""
    if "remainder" not in arrays:
        return None
    rows = arrays["remainder"].reshape(-1, 6).tolist()  # format 3 has a single row
    remainders = [
        Remainder(frequency, width, share, int(count), p_value, bool(is_clear))
        for frequency, width, share, count, p_value, is_clear in rows
    ]
    stored: dict[str, Any] = {name: arrays[name] for name in _CLASSIFICATION_KEYS if name in arrays}
    untested = Classification.untested(len(arrays["c"]))
    return dataclasses.replace(untested, **stored, remainders=remainders)


def _restore_reading(header: dict[str, Any], arrays: Sums) -> Reading:
    def group(prefix: str) -> Sums:
        pairs = ((name.partition("."), value) for name, value in arrays.items())
        sums = {name: value for (head, _, name), value in pairs if head == prefix}
        if header["format_version"] == 1 and sums and prefix != "total":
            # Format 1 had no lost frames, so every snapshot counts as seen.
            sums["seen"] = np.ones(header["description"]["shapes"][0][0], int)
        return sums

    def filling(name: str) -> Filling | None:
        fields: dict[str, Any] = {key: value[()] for key, value in group(name).items()}
        return Filling(**fields) if fields else None

    reading = Reading(
        header["method"],
        group("total"),
        [group(f"census{index}") for index in range(header["finished"])],
        known_lost=header.get("known_lost"),
        precision=header.get("precision", "double"),
        filling=filling("filling"),
        is_trial=header.get("is_trial", False),
        trials=Trials(**header.get("trials", {})),
        best_filling=filling("best_filling"),
    )
    if "partition" not in header:
        return _from_earlier_tasks(reading, header)
    reading.partial, reading.tasks_done = group("partial"), header["tasks_done"]
    reading.chunks = _tuples(header["chunks"])
    reading.partition = header["partition"] and Partition(*_tuples(header["partition"]))
    for index, (name, cells) in enumerate(header["cells"].items()):
        reading.checksums[name] = Checksums(name, _tuples(cells), arrays[f"checksums.{index}"])
    return reading


def _tuples(values: Any) -> Any:
    return tuple(map(_tuples, values)) if isinstance(values, list) else values


def _from_earlier_tasks(reading: Reading, header: dict[str, Any]) -> Reading:
    """Return what is of use in a read whose tasks and sketch were laid out differently.

    That is its finished variables. A sketch serves only if it is whole, and before format 4 there
    was none.
    """
    is_whole = header["finished"] == len(header["description"]["variables"])
    if reading.method != "streaming" or (is_whole and header["format_version"] >= 4):
        return reading
    known_lost = reading.known_lost if reading.filling is not None else None
    return dataclasses.replace(reading, total={}, counts_by_variable=[], known_lost=known_lost)
