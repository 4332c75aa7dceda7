"""Reading Bmad's lattice files into the lattice model, without Bmad.

`statements` cuts the files up, and `interpreter` carries the statements out on a `model.Model`,
whose `layout` is the expanded line. `conversion` turns that into elements.
"""

from pathlib import Path

from ...errors import SpinError
from ..lattice_model import Element, Gap, Lattice
from ..limits import Limits
from ..other_formats import format_of
from ..reference_particle import Beam
from .conversion import Conversion
from .interpreter import Interpreter
from .statements import Files, located

PLACE_MARKER = "evaluation_point"
_MADX_SUFFIXES = (".madx", ".seq", ".str")


def is_bmad(path: Path, text: str) -> bool:
    suffixes = [suffix.lower() for suffix in path.suffixes if suffix.lower() != ".gz"]
    if suffixes and suffixes[-1] in (".bmad", *_MADX_SUFFIXES):
        return suffixes[-1] == ".bmad"
    return format_of(text) == "a Bmad file"


def read_bmad(
    files: list[tuple[Path, str]],
    sequence: str | None,
    requested: Beam,
    limits: Limits,
    marked: str | None = None,
) -> Lattice:
    """The lattice in `files`, which are paths with their texts. If `marked` names an element as
    Bmad does, `PLACE_MARKER` stands at its exit, and the metadata have its index."""
    interpreter, source = Interpreter(sequence, requested, limits), Files(limits.timeout)
    for path, text in files:
        for statement in source.statements(path, text):
            interpreter.run(statement)
    model = interpreter.finish(str(files[-1][0]))
    conversion, beam = Conversion(model), model.parameters.beam()
    segments = conversion.segments()
    index = None
    if marked is not None:
        with located(f"The place {marked!r}"):
            index = model.selection.index(marked.lower() or "0", at_exit=True)
        if PLACE_MARKER in model.definitions:
            raise SpinError(f"The name {PLACE_MARKER} is needed for the place. Rename the element.")
        segments[index] = [*segments[index], Element(PLACE_MARKER, "marker", {})]
    notes = [*model.parameters.notes(), *conversion.notes()]
    if interpreter.first_draw:
        notes.append(
            f"{interpreter.first_draw}: The file draws random numbers, and the line has other "
            "draws than Bmad would take. For Bmad's, load what Tao's `write bmad` saves."
        )
    items: list[Element | Gap] = [element for segment in segments for element in segment]
    variables = model.variables
    return Lattice(
        *(model.parameters.line, "Bmad", items, variables.quantities, beam),
        notes=notes,
        frozen=variables.frozen,
        warns_of_renaming=False,
        metadata={} if index is None else {"bmad_index": index},
    )
