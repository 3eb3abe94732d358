"""Sphinx's settings for the site. Its source folder is the project's root, so links work as they do in the Markdown."""

import torchtmle

project, release = "torchtmle", torchtmle.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_external_toc", "sphinx-mathjax-offline"]
external_toc_path = "docs/contents.yml"
include_patterns = ["*.md", "docs/**", "notebooks/*.ipynb", "torchtmle/data/bundled/README.md"]
exclude_patterns = [".*", "build", "outputs", "mlruns", "tests", "**/.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The notebooks are stored with their outputs, and the tests run them.
nb_execution_mode = "off"

# A name in single backticks is code, as in Markdown.
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", "torchtmle"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_show_copyright = False
