"""Open a fracrd run in ParaView, coloured and framed, at its last saved time.

    paraview --script=open_in_paraview.py
    pvpython open_in_paraview.py [PICTURE.png]

This runs in ParaView's own Python, and needs nothing of fracrd.
"""

import csv
import inspect
import itertools
import sys
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import paraview
from paraview import simple

# `fracrd plot` fills these in.
RUN = ""
SPECIES = ()  # each mesh is coloured by the first of these that lives on it

EYE = [1, -1.4, 0.95]


def find_run() -> Path:
    """The folder above this script, so that a copied run shows its own fields; or else `RUN`."""
    script = Path(globals().get("__file__") or inspect.getfile(find_run)).absolute()
    for folder in [script.parent.parent] * (script.parent.name == "plots") + [Path(RUN), Path()]:
        if (folder / "fields.pvd").is_file():
            return folder
    raise SystemExit("found no fields.pvd; set RUN in this script to the run's folder")


def whole_range(folder: Path, species: str) -> "tuple[float, float]":
    """Over all saved times, so that a colour means one value throughout an animation."""
    with (folder / "summary.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    low = min(float(row[f"{species}_min"]) for row in rows)
    high = max(float(row[f"{species}_max"]) for row in rows)
    margin = 0.0 if high - low > 1e-11 * max(-low, high) else 0.05 * abs(low) or 1.0
    return low - margin, high + margin


def meshes(folder: Path, reader: Any) -> "dict[str, Any]":
    """A source for each mesh to show, by the species that colours it."""
    entries = ElementTree.parse(folder / "fields.pvd").iter("DataSet")
    blocks = list(dict.fromkeys(entry.get("name") for entry in entries))
    sources = {}
    for number, block in enumerate(blocks, 1):
        names = block.split() if block else list(reader.PointData.keys())
        wanted = [name for name in map(str, SPECIES) if name in names]
        if not block:
            sources[(wanted or names)[0]] = reader
        elif wanted or not SPECIES:
            selectors = [f"/Root/*[{number}]"]
            extract = simple.ExtractBlock(registrationName=block, Input=reader, Selectors=selectors)
            sources[(wanted or names)[0]] = extract
    return sources


def dimension_of(source: Any) -> int:
    data = simple.servermanager.Fetch(source)
    while data.IsA("vtkMultiBlockDataSet"):
        data = next(filter(None, map(data.GetBlock, range(data.GetNumberOfBlocks()))))
    return int(data.GetCell(0).GetCellDimension())


def paint(source: Any, species: str, ends: "tuple[float, float]", preset: str, view: Any) -> Any:
    """Show the source in the species' colours, with their bar."""
    display = simple.Show(source, view)
    simple.ColorBy(display, ("POINTS", species))
    colours = simple.GetColorTransferFunction(species)
    presets = simple.servermanager.vtkSMTransferFunctionPresets.GetInstance()
    colours.ApplyPreset(preset if presets.HasPreset(preset) else f"{preset} (matplotlib)", True)
    colours.AutomaticRescaleRangeMode = "Never"
    colours.RescaleTransferFunction(*ends)
    display.SetScalarBarVisibility(view, True)
    bar = simple.GetScalarBar(colours, view)
    bar.TitleColor = bar.LabelColor = [0, 0, 0]
    return display


def show(folder: Path) -> object:
    reader = simple.PVDReader(registrationName=folder.absolute().name, FileName=str(folder / "fields.pvd"))
    animation = simple.GetAnimationScene()
    animation.UpdateAnimationUsingDataTimeSteps()
    animation.GoToLast()
    reader.UpdatePipeline(animation.AnimationTime)
    bounds = reader.GetDataInformation().GetBounds()
    extent = [bounds[2 * axis + 1] - bounds[2 * axis] for axis in range(3)]
    thin = [length <= 1e-9 * max(extent) for length in extent]
    view = simple.GetActiveViewOrCreate("RenderView")
    view.UseColorPaletteForBackground = 0
    view.Background = [1, 1, 1]
    view.OrientationAxesLabelColor = [0, 0, 0]
    if not paraview.fromGUI:
        view.ViewSize = [1200, 900]

    sources = meshes(folder, reader)
    for (species, source), preset in zip(sources.items(), itertools.cycle(("Viridis", "Plasma", "Cividis"))):
        low, high = whole_range(folder, species)
        dimension = dimension_of(source)
        if dimension == 1:  # ParaView 5.11 crashes if a display subdivides curves
            source = simple.Tessellate(Input=source)
        if thin == [False, True, True]:  # a line is shown as the graph of the species
            source = simple.WarpByScalar(Input=source, Scalars=["POINTS", species])
            source.Normal = [0, 1, 0]
            source.UseNormal = 1
            source.ScaleFactor = 0.5 * extent[0] / ((high - low) if len(sources) == 1 else max(high, -low))
        elif len(sources) > 1 and not any(thin):  # cut open, or the outermost would hide the others
            source = simple.Clip(Input=source, Invert=0)
            source.ClipType.Origin = [(bounds[2 * axis] + bounds[2 * axis + 1]) / 2 for axis in range(3)]
            source.ClipType.Normal = [0, 1, 0]
            source = simple.Transform(Input=source)  # a surface comes just in front of its solid
            source.Transform.Translate = [(3 - dimension) * 0.01 * max(extent) * way for way in EYE]
        display = paint(source, species, (low, high), preset, view)
        display.LineWidth = 12 if len(sources) > 1 and sum(thin) == 1 else 3
        display.PointSize = 12
        if dimension > 1:
            few = reader.GetDataInformation().GetNumberOfCells() < 20_000
            display.NonlinearSubdivisionLevel = 3 if few else 1
        if any(thin):  # shading would only falsify the colours
            display.Ambient = 1
            display.Diffuse = 0
    clock = simple.AnnotateTimeFilter(Input=reader, Format="t = {time:g}")
    simple.Show(clock, view).Color = [0, 0, 0]

    simple.Render(view)
    view.CameraParallelProjection = 1
    view.CameraFocalPoint = [0, 0, 0]
    view.CameraPosition = [0, 0, 1] if thin[2] else [0, -1, 0] if thin[1] else EYE
    view.CameraViewUp = [0, 1, 0] if thin[2] else [0, 0, 1]
    simple.ResetCamera(view)
    simple.SetActiveSource(source)
    simple.Render(view)
    return view


if __name__ in ("__main__", "__vtkconsole__"):
    shown = show(find_run())
    if Path(sys.argv[-1] if sys.argv else "").suffix.lower() in (".png", ".jpg", ".jpeg", ".tif", ".tiff"):
        simple.SaveScreenshot(sys.argv[-1], shown)
    elif not paraview.fromGUI:
        simple.Interact(shown)
