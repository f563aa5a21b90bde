"""The configuration of Sphinx."""

import logging
import warnings
from importlib import metadata

from sphinx.util.logging import getLogger

import gemseo_mlmc


class BuildWarnings(logging.Handler):
    """Turn what a library logs into Sphinx's warnings, which fail the build."""

    def emit(self, record):
        # Ours are also Python warnings, which an example can expect: see below.
        if record.name != "gemseo_mlmc":
            getLogger(__name__).warning("%s: %s", record.name, record.getMessage())


# Importing the theme's a11y_pygments calls logging.basicConfig(level=INFO), which makes
# every library print its every step, unless the root logger already has a handler.
logging.root.addHandler(BuildWarnings(logging.WARNING))
# GEMSEO's own handlers would bury what the examples print.
for name in ("gemseo", "gemseo_mlmc"):
    logging.getLogger(name).handlers.clear()

# A Python warning fails the build, unless its example expects it.
warnings.simplefilter("error")
# GEMSEO caps matplotlib at a version that calls pyparsing by its old names.
warnings.filterwarnings(
    "ignore", r"'\w+' (argument is )?deprecated", module="matplotlib|pyparsing"
)
# OpenTURNS' bindings, on import.
warnings.filterwarnings("ignore", "builtin type .* has no __module__")
# GEMSEO's docstring tool mutes these itself, with a filter that "error" overrides.
warnings.filterwarnings("ignore", "in .* the docstring for the argument")
# Sphinx's extensions lag behind its own interface.
warnings.filterwarnings("ignore", module="sphinx|docutils|furo")
# The gallery collects the figures that plt.show() cannot display.
warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")

project = "gemseo-mlmc"
release = metadata.version(project)
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "abort_on_example_error": True,
    "download_all_examples": False,
}


def list_settings(app, what, name, obj, options, lines):
    """Document a settings model from its fields, less those that its base documents."""
    if what == "class" and hasattr(obj, "model_fields"):
        is_root = obj.__name__ == "BaseMultilevelSettings"
        bases = [b for b in obj.__mro__[1:] if b.__name__ in gemseo_mlmc.__all__]
        lines[1:] = [""]
        if bases:
            lines += [f"It has the settings of :class:`.{bases[0].__name__}`.", ""]
        inherited = {} if is_root else (bases or obj.__bases__)[0].model_fields
        for key, field in obj.model_fields.items():
            if key not in inherited or field.default != inherited[key].default:
                default = field.get_default(call_default_factory=True)
                lines += [f"``{key}={default!r}``", f"    {field.description}", ""]


def hide_settings_signature(app, what, name, obj, options, signature, annotation):
    """Leave out pydantic's signature, which repeats the fields."""
    return ("", None) if what == "class" and hasattr(obj, "model_fields") else None


def setup(app):
    """Connect the hooks."""
    app.connect("autodoc-process-docstring", list_settings)
    app.connect("autodoc-process-signature", hide_settings_signature)
