"""
A solver that diverges: plastic collapse
========================================

The strap of :doc:`plot_10_calculix` is now of a perfectly plastic steel. Past its limit load it
has no equilibrium, and CalculiX stops with an error. With ``on_failure = "exceed"`` such a run
has passed every limit. The study learns where runs diverge, and sends its runs to that edge.

.. literalinclude:: /../examples/calculix/collapse.toml
   :language: toml

.. literalinclude:: /../examples/calculix/collapse.inp
   :language: jinja
"""

import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

if shutil.which("ccx"):
    with TemporaryDirectory() as folder:
        source = Path(sys.argv[0]).parent / "calculix"
        shutil.copytree(source, folder, dirs_exist_ok=True)
        command = "gemseo-mlmc", "run", "collapse.toml"
        outcome = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True)
        print(f"{outcome.stdout}The exit code is {outcome.returncode}.")
else:
    print("This example needs CalculiX's solver: sudo apt-get install calculix-ccx")
