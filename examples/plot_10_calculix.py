"""
A study file: CalculiX
======================

A steel strap with a drilled hole is clamped at one end, and pulled and bent at the
other. The loads, the modulus, the thickness and the drilling are uncertain. How often
does the stress at the hole pass 325 MPa, once the mesh's error is taken out?

The three files of ``examples/calculix`` are all that ``gemseo-mlmc run strap.toml`` needs.
The first is :doc:`the study file </study_file>`:

.. literalinclude:: /../examples/calculix/strap.toml
   :language: toml

``strap.inp`` is CalculiX's input deck, with the names of the inputs in place of numbers:

.. literalinclude:: /../examples/calculix/strap.inp
   :language: jinja

``mesh.inp`` is a template too, whose loops write the nodes and the elements. With a
mesher, the command would be a list, as ``["gmsh -2 strap.geo", "ccx -i strap"]``.
This page runs the command on a copy of the folder, and draws from the store.
"""

import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from gemseo_mlmc import load_statistics, post

if shutil.which("ccx"):
    with TemporaryDirectory() as folder:
        shutil.copytree(
            Path(sys.argv[0]).parent / "calculix", folder, dirs_exist_ok=True
        )
        command = "gemseo-mlmc", "run", "strap.toml"
        outcome = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True)
        print(f"{outcome.stdout}The exit code is {outcome.returncode}.")
        post.plot_tail(load_statistics(Path(folder, "strap.db")), save=False, show=True)
else:
    print("This example needs CalculiX's solver: sudo apt-get install calculix-ccx")
