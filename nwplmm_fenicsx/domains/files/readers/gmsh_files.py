"""Reads .msh, .unv and .cgns files, and meshes .geo scripts, with gmsh."""

import math
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.files.raw_mesh import CONVERT, MOSTLY_UNUSED, Block, RawMesh
from nwplmm_fenicsx.domains.files.readers import gmsh_checks, text
from nwplmm_fenicsx.domains.files.thresholds import THRESHOLDS
from nwplmm_fenicsx.domains.limits import check_cell_count
from nwplmm_fenicsx.errors import InputError

GMSH_FAMILIES = {
    "interval": "Line",
    "triangle": "Triangle",
    "quadrilateral": "Quadrilateral",
    "tetrahedron": "Tetrahedron",
    "hexahedron": "Hexahedron",
}
MSH_HEADERS = (b"$MeshFormat", b"$Comments", b"$NOD")

type _Pairs = list[tuple[int, NDArray]]
"""For each periodic entity: its dimension, and rows with the tags of a node and of its copy."""


@contextmanager
def gmsh_session() -> Iterator[Any]:
    """Start gmsh with its default options, and turn its errors into `InputError`s."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(f"gmsh cannot be loaded ({error}); install what is missing") from None
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.logger.start()
    try:
        yield gmsh
    except Exception as error:
        # gmsh raises plain Exceptions; anything more specific is not its report.
        if type(error) is not Exception:
            raise
        raise InputError(f"gmsh reports: {str(error)[:300] or 'an unnamed error'}") from None
    finally:
        gmsh.logger.stop()
        gmsh.finalize()


def read_msh(path: Path) -> RawMesh:
    """Read a file that begins with one of `MSH_HEADERS`. gmsh would run any other as a script."""
    content = path.read_bytes()
    version = content[: 1 << 16].partition(b"$MeshFormat")[2].lstrip()[:1]
    if not b"".join(content[-4096:].split()[-1:]).lower().startswith(b"$end"):
        raise InputError("it is cut short in the middle of a section; write it again")
    notices = gmsh_checks.check_msh(content)
    # Version 2 tags each element, but gmsh keeps one set of groups for a whole entity.
    # With the group's and the entity's tag switched, each group is an entity.
    switched = version == b"2"
    pairs = _pairs_of_version_2(content) if switched else None
    del content  # gmsh needs the memory
    with gmsh_session() as gmsh:
        gmsh.option.setNumber("Mesh.SwitchElementTags", switched)
        gmsh.option.setNumber("Mesh.IgnorePeriodicity", switched)  # its pairs name the old tags
        _load(gmsh, path, ".msh")
        dimension = gmsh.model.getDimension()
        lacks_body = dimension > 1 and not len(gmsh.model.mesh.getElementTypes(dimension))
        if lacks_body and gmsh.model.getPhysicalGroups():
            body = "Surface" if dimension == 2 else "Volume"
            raise InputError(
                f"it holds only a boundary, since gmsh saves only physical groups; add a "
                f"Physical {body}, or delete the {body} if its boundary is the domain"
            )
        _refuse_a_lone_partition(gmsh, dimension)
        mesh = _extract(gmsh, gmsh.model.getEntities(), switched, pairs)
    # Only version 4 lists the bodies that have no elements in the file.
    grouped = any(each.groups for each in mesh.blocks)
    return replace(mesh, notices=notices + mesh.notices, may_lack_body=version != b"4" and grouped)


def read_unv(path: Path) -> RawMesh:
    """Read an I-deas universal file, and check that gmsh has skipped none of its elements."""
    content = text.read_text(path)
    sections = re.split(r"(?m)^ +-1 *$", content)
    if len(sections) % 2 == 0 or sections[-1].strip():
        raise InputError("it is cut short in the middle of a dataset; write it again")
    datasets = [each.split() for each in sections[1::2]]
    notices = gmsh_checks.check_unv([int(words[0].rstrip("b")) for words in datasets if words])
    listed = sum(map(_unv_elements, datasets))
    with gmsh_session() as gmsh, tempfile.TemporaryDirectory() as folder:
        # gmsh skips Salome's groups, dataset 2467, though they are laid out like those of 2477.
        copy = Path(folder) / "copy"
        copy.write_text(re.sub(r"(?m)^( +-1 *\n +)2467\b", r"\g<1>2477", content), "utf-8")
        _load(gmsh, copy, ".unv")
        mesh = _extract(gmsh, gmsh.model.getEntities())
    if (read := sum(len(each.nodes) for each in mesh.blocks)) != listed:
        raise InputError(f"gmsh knows the types of only {read} of its {listed} elements; {CONVERT}")
    # gmsh drops the unused nodes, each of which takes seven numbers.
    if sum(len(words) // 7 for words in datasets if words[:1] == ["2411"]) > 2 * len(mesh.points):
        notices.append(MOSTLY_UNUSED)
    return replace(mesh, notices=mesh.notices + notices, may_lack_body=True)


def read_cgns(path: Path) -> RawMesh:
    """Read a CGNS file, if this build of gmsh can."""
    with gmsh_session() as gmsh:
        if "Cgns" not in gmsh.option.getString("General.BuildOptions"):
            raise InputError(f"this build of gmsh cannot read CGNS; {CONVERT}")
        _load(gmsh, path, ".cgns")
        return replace(_extract(gmsh, gmsh.model.getEntities()), may_lack_body=True)


def mesh_geo(path: Path, order: int, refine: int, with_surfaces: bool = True) -> RawMesh:
    """Run a script, mesh its geometry unless it does so itself, refine and curve the cells."""
    with gmsh_session() as gmsh:
        gmsh.open(str(path))
        mesher, dimension = gmsh.model.mesh, gmsh.model.getDimension()
        if dimension < 1:
            raise InputError("it defines no curve, surface or volume")
        if not len(mesher.getElementTypes(dimension)):
            _refuse_absurd_size(gmsh, dimension)
            mesher.generate(dimension)
        kinds, tags, _ = mesher.getElements(dimension)
        if not len(kinds):
            raise InputError(f"gmsh could not mesh its {dimension}-dimensional geometry")
        check_cell_count(sum(map(len, tags)) * 2 ** (dimension * refine), 1)
        order = max(order, mesher.getElementProperties(kinds[0])[2])
        for _ in range(refine):
            mesher.refine()
        if order > 1:
            mesher.setOrder(order)
            cells = np.concatenate(mesher.getElements(dimension)[1])
            if dimension > 1 and mesher.getElementQualities(cells, "minSJ").min() <= 0:
                mesher.optimize("HighOrder")
        entities = gmsh.model.getEntities()
        if gmsh.model.getPhysicalGroups(dimension) and not gmsh.option.getNumber("Mesh.SaveAll"):
            # As in the file that gmsh would write, a body outside all groups is scaffolding.
            groups_of = gmsh.model.getPhysicalGroupsForEntity
            entities = [each for each in entities if each[0] < dimension or len(groups_of(*each))]
        mesh = _extract(gmsh, entities)
        # gmsh scales a mesh only as it saves it.
        scale = gmsh.option.getNumber("Mesh.ScalingFactor")
        surfaces = _true_surfaces(gmsh, mesh.points, scale) if with_surfaces else []
        return replace(mesh, points=mesh.points * scale, surfaces=surfaces)


def mesh_script(script: str) -> RawMesh:
    """Mesh the text of a built-in shape's script with straight cells."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "shape.geo"
        path.write_text(script)
        return mesh_geo(path, order=1, refine=0, with_surfaces=False)


def reference_nodes(gmsh: Any, kind: int, cell_type: str) -> NDArray:
    """Where the nodes of one of gmsh's element types lie in DOLFINx's reference cell."""
    _, dimension, _, count, coordinates, _ = gmsh.model.mesh.getElementProperties(kind)
    nodes = coordinates.reshape(count, dimension)
    return nodes if cell_type in ("triangle", "tetrahedron") else (nodes + 1) / 2


def _true_surfaces(gmsh: Any, points: NDArray, scale: float) -> list[RawMesh]:
    """Approximate the curved boundaries and interfaces closely. This destroys gmsh's mesh."""
    model, extents = gmsh.model, np.ptp(points, axis=0)
    dimension = int((extents > THRESHOLDS.mesher_rounding * extents.max()).sum()) - 1
    flat = ("Line", "Plane", "Discrete", "Partition", "Ghost")
    entities = model.getEntities(dimension) if dimension in (1, 2) else []
    if not (curved := [each for each in entities if not model.getType(*each).startswith(flat)]):
        return []
    if bodies := model.getEntities(dimension + 1):
        model.mesh.clear(bodies)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 0)
    gmsh.option.setNumber("Mesh.SecondOrderLinear", 0)
    model.mesh.setOrder(1)
    model.mesh.setOrder(THRESHOLDS.exact_orders[dimension - 1])
    whole = _extract(gmsh, curved)
    scaled = whole.points * scale
    return [RawMesh(scaled, [each]) for each in whole.blocks if len(each.nodes)]


def _load(gmsh: Any, path: Path, suffix: str) -> None:
    """Load a mesh file into gmsh, as a file with this suffix."""
    with tempfile.TemporaryDirectory() as folder:
        # Under its own name, gmsh would also run a script NAME.opt that lies beside it.
        link = Path(folder) / f"mesh{suffix}"
        link.symlink_to(path)
        gmsh.merge(str(link))


def _unv_elements(words: list[str]) -> int:
    """Count the elements of a dataset. A beam has three numbers more than other elements."""
    count, place = 0, 1
    while words[:1] == ["2412"] and place + 5 < len(words):
        place += 6 + 3 * (int(words[place + 1]) < 40) + abs(int(words[place + 5]))
        count += 1
    return count


def _refuse_a_lone_partition(gmsh: Any, dimension: int) -> None:
    model = gmsh.model
    filled = {
        int(partition)
        for entity in model.getEntities(dimension)
        if model.getType(*entity).startswith("Partition")
        and len(model.mesh.getElementTypes(*entity))
        for partition in model.getPartitions(*entity)
    }
    if len(filled) == 1:
        raise InputError(
            "it holds only one partition of a mesh; save the whole mesh, with "
            "Mesh.PartitionSplitMeshFiles = 0 or without partitions"
        )


def _notices(gmsh: Any) -> list[str]:
    """Turn gmsh's first warnings into notices, and raise an `InputError` if it logged an error."""
    log = (line.partition(": ") for line in gmsh.logger.get())
    said = [(kind, words) for kind, _, words in log if kind in ("Warning", "Error")]
    if errors := [words for kind, words in said if kind == "Error"]:
        raise InputError(f"gmsh reports: {errors[0][:300]}")
    # After meshing, gmsh sums up the warnings in a table.
    summary = r"---|Mesh generation|Check the| "
    warnings = [words for _, words in said if not re.match(summary, words)]
    return [f"gmsh warns: {words[:200]}" for words in list(dict.fromkeys(warnings))[:5]]


def _refuse_absurd_size(gmsh: Any, dimension: int) -> None:
    """Refuse a script whose mesh size would give too many cells, before gmsh tries it."""
    box = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
    size = gmsh.option.getNumber("Mesh.MeshSizeMax") * gmsh.option.getNumber("Mesh.MeshSizeFactor")
    if size > 0:
        in_box = math.prod(np.sort(box[1] - box[0])[-dimension:] / size)
        check_cell_count(THRESHOLDS.min_filling * in_box, 1)


def _pairs_of_version_2(content: bytes) -> _Pairs:
    """Read the periodic pairs of a .msh file of version 2, where that section is always text."""
    section = content.partition(b"$Periodic")[2].partition(b"$EndPeriodic")[0]
    _, *entities = re.split(rb"(?m)^(\d) +-?\d+ +-?\d+\s*$", section)
    rows = (re.findall(rb"(?m)^(\d+) +(\d+)\s*$", each) for each in entities[1::2])
    return [
        (int(dimension), np.array(found, "S20").astype(np.uint64).reshape(-1, 2)[:, ::-1])
        for dimension, found in zip(entities[::2], rows, strict=True)
    ]


def _periodic_sides(model: Any, pairs: _Pairs | None) -> list[NDArray]:
    """Select the pairs of nodes on sides, from the given pairs or else from those of the model."""
    if not pairs:
        pairs = []
        for dimension, tag in model.getEntities():
            if model.mesh.getPeriodic(dimension, [tag])[0] != tag:
                _, copies, originals, _ = model.mesh.getPeriodicNodes(dimension, tag)
                pairs.append((dimension, np.column_stack([originals, copies]).astype(np.uint64)))
    if any(dimension == model.getDimension() for dimension, _ in pairs):
        return []  # paired bodies only copy a mesh
    return [rows for dimension, rows in pairs if dimension == model.getDimension() - 1]


def _extract(
    gmsh: Any, entities: list[tuple[int, int]], switched: bool = False, pairs: _Pairs | None = None
) -> RawMesh:
    """Copy the mesh of some entities out of gmsh. With `switched`, each entity is a group."""
    model = gmsh.model
    tags, coordinates, _ = model.mesh.getNodes(returnParametricCoord=False)
    by_tag = np.argsort(tags)
    tags = tags[by_tag]
    cell_types = {family: name for name, family in GMSH_FAMILIES.items()}
    blocks = []
    for dimension, entity in entities:
        if model.getType(dimension, entity).startswith("Ghost"):
            continue
        # The parent of a partition's piece is the whole entity. An interface between partitions,
        # which is no part of the mesh, has a parent of a higher dimension.
        within, parent = model.getParent(dimension, entity)
        if within > dimension:
            continue
        groups = model.getPhysicalGroupsForEntity(dimension, entity)
        if switched:
            groups = [parent if within == dimension else entity]
        numbers = [abs(int(group)) for group in groups if group]
        names = [model.getPhysicalName(dimension, n).strip() or str(n) for n in numbers]
        for kind, elements, nodes in zip(*model.mesh.getElements(dimension, entity), strict=True):
            family = model.mesh.getElementProperties(kind)[0].split()[0]
            cell_type = cell_types.get(family, family.lower())
            rows = np.searchsorted(tags, nodes).reshape(len(elements), -1)
            reference = reference_nodes(gmsh, kind, cell_type) if family in cell_types else None
            members = {name: np.arange(len(elements)) for name in names}
            blocks.append(Block(cell_type, dimension, rows, reference, members))
    sides = _periodic_sides(model, pairs)
    paired = [np.searchsorted(tags, each[np.isin(each, tags).all(axis=1)]) for each in sides]
    return RawMesh(coordinates.reshape(-1, 3)[by_tag], blocks, _notices(gmsh), pairs=paired)
