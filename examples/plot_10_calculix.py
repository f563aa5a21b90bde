"""
An outside solver: CalculiX
===========================

A steel strap with a drilled hole is clamped at one end, and pulled and bent at the
other. The loads, the modulus, the thickness and the drilling are uncertain. What is the
stress at the hole, and how far does the tip move? Which input matters, and how often does
the stress pass 325 MPa? The answers cost 50 runs of the fine mesh in all.

CalculiX is a program that reads a file and writes another. GEMSEO's ``DiscFromExe``
makes a discipline of it, once for each of three meshes. Units are N, mm and MPa.
"""

import shutil
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import PolyCollection

from gemseo_mlmc import Level, estimate_statistics, post
from gemseo_mlmc.problems import create_uncertain_space

try:
    from gemseo.discipline.wrapper.disc_from_exe import DiscFromExe, write_input_file
except ImportError:  # GEMSEO 6.3
    from gemseo.disciplines.wrappers.disc_from_exe import DiscFromExe, write_input_file

# %%
# The mesh
# --------
# The strap is 240 mm by 60. Rings of quadrangles lead from the hole to a square, which
# has ``n`` elements a side and lies between two plain grids.


def create_mesh(n, radius=12.0, offset=0.0):
    """Return the nodes, and each element's four; the first 4 n elements line the hole."""
    angles = np.linspace(0, 2 * np.pi, 4 * n + 1) - np.pi / 4
    hole = 60 + 1j * offset + radius * np.exp(1j * angles)
    side = np.linspace(-30, 30, n + 1)
    turns = np.outer([1, 1j, -1, -1j], 30 + 1j * side[:-1])
    square = 60 + np.append(turns, turns[0, 0])
    # The rings are thinnest at the hole, where the stress is steepest.
    shares = (np.geomspace(1, 12, n + 1)[:, None] - 1) / 11
    grids = [
        hole + shares * (square - hole),
        np.linspace(0, 30, n // 2 + 1)[:, None] + 1j * side,
        np.linspace(90, 240, 2 * n + 1)[:, None] + 1j * side,
    ]
    corners = np.vstack(
        [
            np.dstack([z[:-1, :-1], z[1:, :-1], z[1:, 1:], z[:-1, 1:]]).reshape(-1, 4)
            for z in grids
        ]
    )
    nodes, elements = np.unique(corners.round(8), return_inverse=True)
    return np.column_stack([nodes.real, nodes.imag]), elements.reshape(-1, 4)


def write_mesh(path, nodes, elements):
    clamp, tip = (np.flatnonzero(nodes[:, 0] == x) + 1 for x in (0, 240))
    lines = ["*NODE", *(f"{i}, {x:.8f}, {y:.8f}" for i, (x, y) in enumerate(nodes, 1))]
    lines += ["*ELEMENT, TYPE=CPS4, ELSET=STRAP"]
    lines += [
        f"{i}, {a}, {b}, {c}, {d}" for i, (a, b, c, d) in enumerate(elements + 1, 1)
    ]
    lines += ["*NSET, NSET=CLAMP", *map(str, clamp)]
    # A node of its own moves by the tip's average, and so spreads its loads evenly.
    grip = len(nodes) + 1
    lines += ["*NODE, NSET=TIP", f"{grip}, 240, 0"]
    weights = np.where(np.abs(nodes[tip - 1, 1]) == 30, 0.5, 1) / (len(tip) - 1)
    lines += ["*EQUATION"]
    for axis in (1, 2):
        lines += [str(len(tip) + 1)]
        lines += [f"{node}, {axis}, {w:.12f}" for node, w in zip(tip, weights)]
        lines += [f"{grip}, {axis}, -1"]
    path.write_text("\n".join(lines) + "\n")


# %%
# The solver as a discipline
# --------------------------
# The template is CalculiX's input file, with a mark at each input. The hole's two
# inputs are marked in comments, as only the mesh needs them.

DECK = """\
** Radius of the hole: GEMSEO_INPUT{radius::12.0}
** Its distance from the axis: GEMSEO_INPUT{offset::0.0}
*INCLUDE, INPUT=mesh.inp
*MATERIAL, NAME=STEEL
*ELASTIC
GEMSEO_INPUT{young::210000.0}, 0.3
*SOLID SECTION, ELSET=STRAP, MATERIAL=STEEL
GEMSEO_INPUT{thickness::6.0}
*BOUNDARY
CLAMP, 1, 2
*STEP
*STATIC
*CLOAD
TIP, 1, GEMSEO_INPUT{tension::20000.0}
TIP, 2, GEMSEO_INPUT{side_load::1000.0}
*NODE PRINT, NSET=TIP
U
*EL PRINT, ELSET=STRAP
S
*END STEP
"""


def write_inputs(n, path, data, positions, lines):
    mesh = create_mesh(n, data["radius"], data["offset"])
    write_mesh(path.with_name("mesh.inp"), *mesh)
    # CalculiX reads only 20 characters of a number.
    write_input_file(path, data, positions, lines, float_format="{:.12e}")


def read_outputs(n, positions, lines):
    """Return the tip's deflection, and von Mises' stress at the hole and everywhere."""
    xx, yy, xy = np.loadtxt(lines[7:], usecols=(2, 3, 5), unpack=True)
    # An element has eight integration points.
    field = np.sqrt(xx**2 - xx * yy + yy**2 + 3 * xy**2).reshape(-1, 8).max(1)
    deflection = float(lines[3].split()[2])
    return {"stress": field[: 4 * n].max(), "deflection": deflection, "field": field}


def create_solver(n, folder):
    """Return the discipline of one mesh; each run gets its own folder in this one."""
    n_elements = len(create_mesh(n)[1])
    folder = folder / f"mesh_{n}"
    folder.mkdir()
    (folder / "input.template").write_text(DECK)
    # This one names the outputs, and must have as many lines as the solver's file.
    marks = [f"GEMSEO_OUTPUT{{{k}::0.0}}\n" for k in ("stress", "deflection", "field")]
    (folder / "output.template").write_text(
        "".join(marks) + "\n" * (4 + 8 * n_elements)
    )
    # GEMSEO starts no shell, so a script keeps the solver's chatter off the screen.
    (folder / "solve.sh").write_text("exec ccx -i strap > strap.log\n")
    return DiscFromExe(
        input_template=folder / "input.template",
        output_template=folder / "output.template",
        root_directory=folder,
        command_line="sh ../solve.sh",
        input_filename="strap.inp",
        output_filename="strap.dat",
        name=f"{n_elements} elements",
        write_input_file_method=partial(write_inputs, n),
        parse_outfile_method=partial(read_outputs, n),
        clean_after_execution=True,
    )


def plot_meshes(solvers):
    """Draw the stress on each mesh, at the nominal inputs."""
    figure, panels = plt.subplots(3, figsize=(7.5, 6), layout="constrained")
    outputs = [solver.execute() for solver in solvers.values()]
    for panel, (n, solver), data in zip(panels, solvers.items(), outputs):
        nodes, elements = create_mesh(n)
        cells = PolyCollection(nodes[elements], array=data["field"], cmap="YlOrRd")
        cells.set(clim=(0, outputs[-1]["stress"][0]), edgecolor="0.3", linewidth=0.2)
        panel.add_collection(cells)
        panel.set(xlim=(-1, 241), ylim=(-31, 31), aspect="equal")
        panel.set_title(
            f"{solver.name}: {data['stress'][0]:.0f} MPa at the hole, "
            f"{data['deflection'][0]:.3f} mm at the tip"
        )
        panel.set_axis_off()
    figure.colorbar(cells, ax=panels, label="Von Mises stress (MPa)", shrink=0.7)
    plt.show()


# %%
# The study
# ---------
# Two processes run the solver, and a store keeps each run: in a folder that lasts, the
# same call would resume the study, and ``gemseo-mlmc status`` would show how it is doing.
# The first 25 runs of the fine mesh, or their cost, go to the means and to the inputs
# that matter. The next 25 reuse these, and are aimed at the limit.

LAWS = {
    "tension": ("OTLogNormalDistribution", {"mu": 20e3, "sigma": 1500.0}),
    "side_load": ("OTNormalDistribution", {"mu": 1000.0, "sigma": 300.0}),
    "young": ("OTLogNormalDistribution", {"mu": 210e3, "sigma": 6e3}),
    "thickness": ("OTUniformDistribution", {"minimum": 5.7, "maximum": 6.3}),
    "radius": ("OTUniformDistribution", {"minimum": 11.5, "maximum": 12.5}),
    "offset": ("OTNormalDistribution", {"mu": 0.0, "sigma": 1.0}),
}
space = create_uncertain_space(LAWS)

# The seconds that a run takes, by mesh. Left out, they would be measured.
COSTS = {4: 0.03, 8: 0.1, 16: 0.3}


def run_study(folder):
    solvers = {n: create_solver(n, folder) for n in COSTS}
    plot_meshes(solvers)
    levels = [Level(solvers[n], cost) for n, cost in COSTS.items()]
    study = partial(
        estimate_statistics, levels, space, ["stress", "deflection"], n_processes=2
    )

    means = study(budget=25, store=folder / "means.db")
    print(means)
    print("\nShare of the stress's variance that involves each input:")
    for name in LAWS:
        index = means.estimate("total_index", other=name)["stress"]
        lower, upper = index.compute_confidence_interval()
        print(f"  {name:10}{index.value[0]:6.1%}  ({lower[0]:.1%} to {upper[0]:.1%})")

    tail = study(
        budget=25,
        statistic="probability",
        statistic_arguments={"thresh": {"stress": 325.0}},
        runs=means,
        store=folder / "tail.db",
    )
    print(f"\n{tail}")
    post.plot_tail(tail, save=False, show=True)
    tail.write_report("strap.html", title="A drilled strap, solved by CalculiX")
    print("\nThe report is in strap.html.")


# Where workers start by importing this script, as on macOS, they must not run the study.
if __name__ == "__main__":
    if shutil.which("ccx"):
        with TemporaryDirectory() as folder:
            run_study(Path(folder))
    else:
        print("This example needs CalculiX's solver, ccx, which is not on the PATH.")
        print("On Debian or Ubuntu: sudo apt-get install calculix-ccx")
