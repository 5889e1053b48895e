"""The program that renders scenes. It reads arrays from an open file, and writes RGB to stdout.

renderer.py starts it as a process of its own, because VTK may abort where OpenGL is missing. It
imports nothing from the package, so that it loads neither MPI nor DOLFINx. PyVista makes the
shapes. VTK's window shows them, because importing PyVista's window takes longer than rendering a
dozen pictures.
"""

import os
import resource
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyvista as pv
from numpy.typing import NDArray
from vtkmodules import vtkRenderingCore as rendering
from vtkmodules import vtkRenderingOpenGL2  # noqa: F401
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLookupTable
from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter

type Arrays = Mapping[str, NDArray]

_CELL_TYPES = {2: "LINE", 3: "TRIANGLE", 4: "TETRA", 8: "HEXAHEDRON"}
_FLAT, _PHONG = 0, 2
_LIGHTS = (((-0.3, 0.9, 0.8), 0.65), ((0.0, 0.0, 1.0), 0.5))
_SHADED = {"Ambient": 0.47, "Diffuse": 0.56, "Specular": 0.05, "SpecularPower": 25}


class Viewer:
    """The window and the actors of one scene. All its pictures reuse them, which saves time."""

    def __init__(self, arrays: Arrays) -> None:
        self.arrays = arrays
        self._renderer, self.window = rendering.vtkRenderer(), rendering.vtkRenderWindow()
        self._renderer.SetBackground(1, 1, 1)
        self.window.SetOffScreenRendering(True)
        self.window.SetSize(*arrays["size"].tolist())
        self.window.AddRenderer(self._renderer)
        # Without a graphics card, multisampling would take twice as long as FXAA.
        self.window.SetMultiSamples(0)
        self._renderer.UseFXAAOn()
        for position, intensity in _LIGHTS:
            light = rendering.vtkLight()
            light.SetLightTypeToCameraLight()
            light.SetPosition(position)
            light.SetIntensity(intensity)
            self._renderer.AddLight(light)
        self.line_width = float(arrays["line_width"])
        self.grid = _grid(arrays["points"], arrays["cells"])
        self.boundary = _boundary(self.grid)
        self.edges = self.boundary.extract_feature_edges(
            feature_angle=50, non_manifold_edges=False, manifold_edges=False
        )
        self._layers: dict[str, pv.PolyData] = {}

    def show(self, layer: str, shape: pv.PolyData, *, coloured: bool = False, **style: Any) -> None:
        """Show a shape in a named layer, in place of the last. A layer keeps its first style."""
        if coloured and shape.n_points:
            shape.point_data.active_scalars_name = "u"
        if layer in self._layers:
            self._layers[layer].copy_from(shape, deep=False)
        elif shape.n_points:
            self._layers[layer] = shape.copy(deep=False)
            mapper, actor = rendering.vtkPolyDataMapper(), rendering.vtkActor()
            mapper.SetInputData(self._layers[layer])
            mapper.SetScalarVisibility(coloured)
            colours = vtkLookupTable()
            colours.SetTable(numpy_to_vtk(self.arrays["colours"], deep=True))
            mapper.SetLookupTable(colours)
            mapper.SetScalarRange(-1, 1)
            mapper.InterpolateScalarsBeforeMappingOn()
            actor.SetMapper(mapper)
            smooth = shape.point_data.active_normals is not None
            for name, value in {"Interpolation": _PHONG if smooth else _FLAT, **style}.items():
                getattr(actor.GetProperty(), f"Set{name}")(value)
            self._renderer.AddActor(actor)

    def show_lines(self, layer: str, shape: pv.PolyData) -> None:
        # A step towards the viewer keeps the lines from sinking into the faces that they bound.
        shape = shape.translate(0.02 * self.arrays["camera"][2]) if shape.n_points else shape
        self.show(layer, shape, Color=(0.38,) * 3, LineWidth=self.line_width, Lighting=False)

    def show_mesh(self, index: int) -> None:
        """Show the mesh's edges. A solid mesh is cut by the horizontal plane through max |u|."""
        if not len(vertices := self.arrays["mesh_cells"]):
            return
        solid = self.arrays["kind"] == "solid"
        corners = len(vertices[0])
        cells = np.arange(len(vertices) * corners).reshape(-1, corners)
        name = "QUAD" if corners == 4 and not solid else _CELL_TYPES[corners]
        grid = pv.UnstructuredGrid({pv.CellType[name]: cells}, vertices.reshape(-1, 3)).clean()
        if solid:
            peak = self.arrays["points"][np.abs(self.arrays[f"values{index}"]).argmax()]
            # The plane is moved a little, because a plane that contains faces would cut no cell.
            grid = grid.slice("z", peak - 1e-5 * np.sign(peak + 1e-9))
        edges = grid.extract_all_edges().translate(0.02 * self.arrays["camera"][2])
        self.show("mesh", edges, Color=(0, 0, 0), Opacity=0.3, Lighting=False)

    def pixels(self) -> bytes:
        """Render the layers, and give the RGB pixels row by row from the top."""
        camera = self._renderer.GetActiveCamera()
        axes, window = self.arrays["camera"], self.arrays["window"]
        centre = window.mean(axis=0) @ axes[:2]
        camera.SetPosition(centre + 10 * axes[2])
        camera.SetFocalPoint(centre)
        camera.SetViewUp(axes[1])
        camera.ParallelProjectionOn()
        camera.SetParallelScale((window[1, 1] - window[0, 1]) / 2)
        camera.SetClippingRange(4, 16)
        self.window.Render()
        screenshot = rendering.vtkWindowToImageFilter()
        screenshot.SetInput(self.window)
        screenshot.ShouldRerenderOff()
        screenshot.ReadFrontBufferOff()
        screenshot.Update()
        rows = vtk_to_numpy(screenshot.GetOutput().GetPointData().GetScalars())
        return rows.reshape(self.arrays["size"][1], -1)[::-1].tobytes()


def graph(viewer: Viewer, index: int) -> None:
    """Show the surface z = u(x, y), above a floor in the same colours."""
    values, elevations = viewer.arrays[f"values{index}"], viewer.arrays[f"elevations{index}"]
    floor = _with_values(viewer.boundary, values)
    viewer.show("floor", floor, coloured=True, Lighting=False)
    viewer.show_lines("outline", viewer.edges)
    surface = _with_normals(_lifted(floor, elevations), consistent_normals=False)
    viewer.show("surface", surface, coloured=True, **_SHADED)
    viewer.show_lines("rim", _lifted(viewer.edges, elevations))


def solid(viewer: Viewer, index: int) -> None:
    """Show isosurfaces inside the domain's faint boundary. The outer ones are translucent."""
    values, isovalues = viewer.arrays[f"values{index}"], viewer.arrays[f"isovalues{index}"]
    viewer.grid.point_data["u"] = values
    for layer, opacity, chosen in zip(("outer", "inner"), (0.3, 1.0), isovalues.T, strict=True):
        shape = viewer.grid.contour(chosen, scalars="u") if chosen.size else pv.PolyData()
        if shape.n_cells:
            # Contouring leaves slivers, whose normals would make the shading blotchy.
            shape = _with_normals(shape)
            even = _with_normals(shape.smooth_taubin(30, 0.02), consistent_normals=False)
            shape.point_data.active_normals = even.point_data.active_normals
        viewer.show(layer, shape, coloured=True, Opacity=opacity, **_SHADED)
    boundary = _with_values(viewer.boundary, values)
    viewer.show("boundary", boundary, coloured=True, Opacity=0.14, Ambient=0.2, Diffuse=0.75)
    viewer.show_lines("edges", viewer.edges)


def manifold(viewer: Viewer, index: int) -> None:
    """Show a curve or a surface in space, coloured by u."""
    shape = _with_values(viewer.boundary, viewer.arrays[f"values{index}"])
    if shape.n_lines:
        shape = shape.strip(join=True).tube(radius=0.035, n_sides=16)
    viewer.show("surface", shape, coloured=True, **_SHADED)
    viewer.show_lines("edges", viewer.edges)


def _grid(points: NDArray, cells: NDArray) -> pv.UnstructuredGrid:
    grid = pv.UnstructuredGrid({pv.CellType[_CELL_TYPES[cells.shape[1]]]: cells}, points)
    grid.point_data.set_array(np.arange(len(points)), "node")
    grid.point_data.active_scalars_name = None
    return grid


def _boundary(grid: pv.UnstructuredGrid) -> pv.PolyData:
    """Extract the outer faces of a solid. A surface or a curve is kept whole."""
    geometry = vtkGeometryFilter()
    geometry.SetInputData(grid)
    geometry.Update()
    boundary = pv.wrap(geometry.GetOutput())
    # This also turns all faces the same way, without which every edge would count as a crease.
    return boundary if boundary.n_lines else _with_normals(boundary)


def _with_values(shape: pv.PolyData, values: NDArray) -> pv.PolyData:
    shape = shape.copy(deep=False)
    shape.point_data["u"] = values[shape.point_data["node"]]
    return shape


def _lifted(shape: pv.PolyData, elevations: NDArray) -> pv.PolyData:
    shape = shape.copy()
    if shape.n_points:
        shape.points[:, 2] = elevations[shape.point_data["node"]]
    return shape


def _with_normals(shape: pv.PolyData, **options: bool) -> pv.PolyData:
    # Normals that are already there would be kept.
    shape.point_data.active_normals_name = None
    return shape.compute_normals(cell_normals=False, **options)


def main() -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    sys.stdin.read()  # the parent closes standard input once it has written the file
    given = os.fdopen(int(sys.argv[1]), "rb")
    # Libraries may print, and that must not end up among the pixels.
    with os.fdopen(os.dup(1), "wb") as output, np.load(given) as stored:
        os.dup2(2, 1)
        for scene in range(int(stored["scenes"])):
            names = (name.partition("/") for name in stored)
            arrays = {name: stored[f"{k}/{name}"] for k, _, name in names if k == str(scene)}
            viewer = Viewer(arrays)
            draw = {"graph": graph, "solid": solid, "manifold": manifold}[str(arrays["kind"])]
            for index in range(int(arrays["count"])):
                draw(viewer, index)
                viewer.show_mesh(index)
                output.write(viewer.pixels())
                output.flush()
            viewer.window.Finalize()


if __name__ == "__main__":
    main()
