"""What all results share: their parameters, their axes, their tables and files."""

from ._classes import (
    Labelled,
    Labels,
    Result,
    ResultArray,
    ResultNumber,
    components,
    stored,
)
from ._codec import (
    UnknownClassError,
    UnstorableError,
    decode,
    encode,
    encode_plain,
    fields_of,
)
from ._files import load, save
from ._params import Parameters, recorded, snapshot
from ._tables import MAX_ROWS, Columns, Table, format_energies, padded, table

__all__ = ["load", "save"]
