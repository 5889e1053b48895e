"""The unit disk in the many forms in which users bring a mesh."""

from contextlib import contextmanager
from pathlib import Path

import gmsh
import meshio

SIZE = 0.06

# By file name: the physical groups as (dimension, name), and gmsh's mesh options.
NAMED = [(2, "disk"), (1, "wall")]
GMSH_FORMS = {
    "plain.msh": (NAMED, {}),
    "version2.msh": (NAMED, {"MshFileVersion": 2.2}),
    "binary.msh": (NAMED, {"Binary": 1}),
    "no_groups.msh": ([], {}),
    "surface_group_only.msh": (NAMED[:1], {}),
    "tagged_twice.msh": ([*NAMED, (2, "material")], {"MshFileVersion": 2.2}),
    "save_all.msh": (NAMED, {"SaveAll": 1}),
    "parametric.msh": (NAMED, {"MshFileVersion": 2.2, "SaveParametric": 1}),
    "second_order.msh": (NAMED, {"ElementOrder": 2}),
    "quadrilaterals.msh": (NAMED, {"RecombineAll": 1, "SubdivisionAlgorithm": 1}),
    "raised_plane.msh": (NAMED, {}),
}


@contextmanager
def gmsh_model(**mesh_options):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in mesh_options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield gmsh.model
    finally:
        gmsh.finalize()


def write_disk(path, groups=NAMED, z=0.0, size=SIZE, **mesh_options):
    """Mesh the disk from four arcs, whose centre is a node that no cell uses."""
    with gmsh_model(MeshSizeMax=size, **mesh_options) as model:
        for tag, (x, y) in enumerate([(1, 0), (0, 1), (-1, 0), (0, -1), (0, 0)], start=1):
            model.geo.addPoint(x, y, z, tag=tag)
        entities = {1: [model.geo.addCircleArc(tag, 5, tag % 4 + 1) for tag in range(1, 5)]}
        entities[2] = [model.geo.addPlaneSurface([model.geo.addCurveLoop(entities[1])])]
        model.geo.synchronize()
        for dimension, name in groups:
            model.addPhysicalGroup(dimension, entities[dimension], name=name)
        model.mesh.generate(2)
        gmsh.write(str(path))
    return path


def write_disk_forms(folder) -> list[Path]:
    """Write 17 files. With f = u^3 and degree 2, each gives the energy 10.99035 to 0.3 %."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    paths = [
        write_disk(folder / name, groups, z=2.5 if "raised" in name else 0.0, **options)
        for name, (groups, options) in GMSH_FORMS.items()
    ]

    texts = {
        "windows line ends.MSH": paths[0].read_text().replace("\n", "\r\n"),
        "script.geo": f'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = {SIZE};\n'
        "Disk(1) = {0, 0, 0, 1};\n",
    }
    for name, text in texts.items():
        paths.append(folder / name)
        paths[-1].write_bytes(text.encode())

    plain = meshio.read(paths[0], file_format="gmsh")
    for name, columns, kinds in [
        ("flat.xdmf", 2, ["triangle"]),
        ("z_column.xdmf", 3, ["triangle"]),
        ("lines_and_triangles.xdmf", 3, ["line", "triangle"]),
        ("paraview.vtu", 3, ["triangle"]),
    ]:
        paths.append(folder / name)
        cells = [(kind, plain.get_cells_type(kind)) for kind in kinds]
        meshio.write_points_cells(paths[-1], plain.points[:, :columns].copy(), cells)
    return paths
