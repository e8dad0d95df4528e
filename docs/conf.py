"""Sphinx settings."""

import penalizedg

project = "penalizedg"
copyright = "2026, the penalizedg developers"
release = penalizedg.__version__

extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.mathjax"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
default_role = "py:obj"
html_theme = "furo"
html_title = "penalizedg"
html_static_path = ["_static"]
html_css_files = ["tables.css"]

autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 600
