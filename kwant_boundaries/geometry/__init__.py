"""Where sites are in a sample: its cells, faces, hinges and corners."""

from ._cells import coordinates
from ._frame import Frame, frame_of, set_frame
from ._mirrors import find_mirrors
from ._outline import Outline

__all__: list[str] = []
