"""Reads surfaces that are lists of vertices and faces: Wavefront's .obj files, and .off files."""

import re
from pathlib import Path

from nwplmm_fenicsx.domains.files.raw_mesh import Block, RawMesh, block, face_type
from nwplmm_fenicsx.domains.files.readers import text, unknown_cards
from nwplmm_fenicsx.errors import InputError

# Points and curves, which are no cells, and textures, normals, groups and hints for display.
_HARMLESS = (
    *("p", "l", "vt", "vn", "vp", "vc", "g", "s", "mg", "o", "usemtl", "mtllib", "usemap"),
    *("maplib", "bevel", "c_interp", "d_interp", "lod", "shadow_obj", "trace_obj", "ctech"),
    *("stech", "cstype", "deg", "bmat", "step", "curv", "curv2", "parm", "end"),
)


def read_obj(path: Path) -> RawMesh:
    content = text.read_text(path)
    points: list[list[str]] = []
    faces, keys = [], []
    for key, *words in text.rows_of(content.replace("\\\n", " ")):
        keys.append("" if key in _HARMLESS else key)
        if key == "v":
            points.append(words[:3])  # a weight or a colour may follow
        elif key == "f":
            given = [int(word.partition("/")[0]) for word in words]
            if 0 in given:
                raise InputError("a face refers to vertex 0, but the format counts from 1")
            # A negative number counts back from the last vertex so far.
            faces.append([number - 1 if number > 0 else len(points) + number for number in given])
        elif key in ("surf", "call", "fo", "bsp", "bzp", "cdp"):
            raise InputError(f"its {key!r} adds faces that it does not list; export it as polygons")
    open_ended = content.rstrip().rpartition("\n")[2].split()[:1] == ["f"]
    notices = unknown_cards.check_in_order(keys, ("v", "f"))
    notices += text.unfinished_line(content) if open_ended else []
    return RawMesh(text.numbers(points, "vertices"), _blocks(faces), notices, open_ended=open_ended)


def read_off(path: Path) -> RawMesh:
    content = text.read_text(path)
    rows = text.rows_of(content)
    keyword, *counts = next(rows)
    if not re.fullmatch(r"(ST)?C?N?OFF", keyword):
        raise InputError("it does not begin with OFF")
    vertices, count, *_ = map(int, counts or next(rows))
    points, faces = text.table(rows, vertices, "vertices")[:, :3], []
    for corners, *words in text.counted(rows, count, "faces"):
        if len(words) < int(corners):
            raise InputError("it is cut short in the middle of a face")
        faces.append([int(word) for word in words[: int(corners)]])  # a colour may follow
    text.refuse_the_rest(rows)
    return RawMesh(points, _blocks(faces), text.unfinished_line(content))


def _blocks(faces: list[list[int]]) -> list[Block]:
    counts = sorted({len(face) for face in faces})
    if counts and counts[0] < 3:
        raise InputError("it is cut short in the middle of a face")
    return [block(face_type(n), [face for face in faces if len(face) == n]) for n in counts]
