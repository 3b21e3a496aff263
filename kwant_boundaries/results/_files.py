"""Results in files: NumPy's ``.npz``, with a header that says what the arrays are."""

from __future__ import annotations

import json
import os
import shutil
import uuid
import zipfile
from contextlib import suppress
from typing import IO, Any

import numpy as np

from ._codec import UnknownClassError, UnstorableError, decode, encode

FORMAT = "kwant_boundaries results"
VERSION = 1
# The entry with the header. No name that the codec gives an array has a dot.
HEADER = "header.json"


def save(result: object, path: str | os.PathLike[str]) -> None:
    """Write a result to a file, with its axes, its sites and its parameters.

    Parameters
    ----------
    result : object
        Any result that `plot` draws, or a list, tuple or dict of them. These may also
        hold numbers, strings and NumPy arrays.
    path : str or path-like
        The name of the file, which by custom ends in ``.npz``. An existing file is
        replaced in one step, so a crash leaves either the old one or the new one.

    Raises
    ------
    TypeError
        If something in ``result`` is no data, such as a builder or a function.
    OSError
        If the file cannot be written.

    Notes
    -----
    `numpy.load` opens the file too. Its arrays are named after the attributes, as in
    ``"energies"`` or ``"layout/sites/positions"``.

    Parameters are stored whole, with what their dicts, lists and namespaces hold. An
    object of your own class comes back as a namespace of its attributes, and a function
    as a text that names it. If anything else is lost, an `IncompleteWarning` says so.

    Examples
    --------
    >>> model = kb.models.ssh()
    >>> kb.save(kb.spectrum(model.build(3), params=model.params), "levels.npz")
    >>> with np.load("levels.npz") as file:
    ...     print(file["energies"].shape)
    (5,)
    """
    if isinstance(result, str | os.PathLike) and not _is_path(path):
        raise TypeError("The result comes first: call save(result, path).")
    path = _as_path(path)
    arrays: dict[str, np.ndarray] = {}
    try:
        contents = encode(result, arrays)
    except UnstorableError as error:
        raise TypeError(
            f"save() cannot store {error}. It stores the results of this package, "
            "numbers, strings and NumPy arrays, and lists, tuples and dicts of them. "
            "A system or a model is code: keep the script that builds it."
        ) from None
    except RecursionError:
        raise TypeError("save() cannot store a list or dict inside itself.") from None
    header = {"format": FORMAT, "version": VERSION, "contents": contents}
    text = json.dumps(header, separators=(",", ":"), allow_nan=False)
    _write_atomically(path, {HEADER: np.array(text.encode())} | arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` has written. No code in the file is run.

    Parameters
    ----------
    path : str or path-like
        The name of the file.

    Returns
    -------
    result : object
        The result, of the same class as before. Its sites are equal to those of the
        system that it came from, and `plot` draws the same picture.

    Raises
    ------
    ValueError
        If the file is damaged, was not written by `save`, or needs a newer release.
    OSError
        If the file cannot be read.

    Examples
    --------
    >>> model = kb.models.ssh()
    >>> levels = kb.spectrum(model.build(3), params=model.params)
    >>> kb.save({"short chain": levels}, "study.npz")
    >>> np.array_equal(kb.load("study.npz")["short chain"].energies, levels.energies)
    True
    """
    path = _as_path(path)
    with open(path, "rb") as file:
        arrays = _read_arrays(file, path)
    if HEADER not in arrays:
        raise ValueError(
            f"The file {path} was not written by kb.save: it has no entry {HEADER!r}. "
            "If NumPy wrote it, open it with numpy.load."
        )
    upgrade = "Upgrade kwant_boundaries to read it."
    try:
        header = json.loads(arrays[HEADER].item())
        version = header["version"]
        if header["format"] != FORMAT:
            raise ValueError("its header is that of another format")
        if version <= VERSION:
            return decode(header["contents"], arrays)
    except UnknownClassError as error:
        raise ValueError(
            f"The file {path} holds {error}, which this release does not know. "
            + upgrade
        ) from None
    except Exception as error:
        raise _damaged(path, error) from error
    raise ValueError(
        f"The file {path} has format version {version}, but this release reads only "
        f"up to version {VERSION}. {upgrade}"
    )


def _is_path(path: object) -> bool:
    return isinstance(path, str | bytes | os.PathLike) and bool(os.fspath(path))


def _as_path(path: Any) -> str:
    if not _is_path(path):
        given = repr(path) if isinstance(path, str) else f"a {type(path).__name__}"
        raise TypeError(f"path must be the name of a file, not {given}.")
    return os.path.expanduser(os.fsdecode(path))


def _write_atomically(path: str, arrays: dict[str, np.ndarray]) -> None:
    """Write a draft beside the file, and give it the name once it is on the disk."""
    target = os.path.realpath(path)  # A link should go on pointing to the file.
    folder = os.path.dirname(target)
    if os.path.isdir(target) or path.endswith(os.sep):
        raise IsADirectoryError(f"{path} is a directory. Give the name of a file.")
    if not os.path.isdir(folder):
        raise FileNotFoundError(
            f"Cannot write {path}: there is no directory {folder}. Create it first."
        )
    # Renaming would replace even a write-protected file, or a device.
    is_writable = os.path.isfile(target) and os.access(target, os.W_OK)
    if os.path.exists(target) and not is_writable:
        raise PermissionError(f"Cannot write {path}: it is protected, or is no file.")

    draft = os.path.join(folder, f".{uuid.uuid4().hex}.draft")
    try:
        with open(draft, "xb") as file:
            # numpy.savez takes the names as keywords, and so cannot store "file".
            with zipfile.ZipFile(file, "w") as archive:
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                        np.lib.format.write_array(entry, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        reason = f"Cannot write {path}: {error.strerror or error}"
        raise OSError(error.errno, f"{reason}. Nothing was changed.") from error
    finally:
        with suppress(OSError):
            os.remove(draft)


def _read_arrays(file: IO[bytes], path: str) -> dict[str, np.ndarray]:
    start = file.read(64)
    if b"kwant_boundaries checkpoint" in start:
        raise ValueError(
            f"The file {path} is the checkpoint of a sweep. Read it with "
            "kb.sweeps.load_checkpoint, or repeat the call that wrote it."
        )
    if not start.startswith(b"PK"):  # The mark of a zip archive, which an .npz is.
        cause = "is no .npz file" if start else "is empty"
        raise ValueError(
            f"The file {path} {cause}: it is damaged, or was not written by kb.save."
        )
    try:
        with zipfile.ZipFile(file) as archive:
            # NumPy believes the shape that an entry states, so the checksums go first.
            if (name := archive.testzip()) is not None:
                raise ValueError(f"the checksum of {name} is wrong")
            if f"{HEADER}.npy" not in archive.namelist():
                return {}
            arrays = {}
            for name in archive.namelist():
                if name.endswith(".npy"):
                    with archive.open(name) as entry:
                        array = np.lib.format.read_array(entry, allow_pickle=False)
                    arrays[name.removesuffix(".npy")] = array
            return arrays
    except MemoryError:
        raise
    except Exception as error:  # zipfile has many errors for a damaged directory.
        raise _damaged(path, error) from error


def _damaged(path: str, cause: Exception) -> ValueError:
    return ValueError(
        f"The file {path} is damaged or incomplete ({type(cause).__name__}: {cause}). "
        "Copy it again from where it was written, or compute the result again."
    )
