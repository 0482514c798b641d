title: Patches, counts and chaos
author: the spomlib contributors
copyright: "2026"
only_build_toc_files: true
exclude_patterns: [".*", _build, notebooks, "**.ipynb_checkpoints"]

# tools/extensions executes the chapters, side by side, and writes the ledger from their checks.
execute:
  execute_notebooks: "off"
  stderr_output: error

bibtex_bibfiles:
  - book/references.bib

parse:
  myst_enable_extensions: [amsmath, colon_fence, deflist, dollarmath]

sphinx:
  extra_extensions:
    - sphinx.ext.autodoc
    - sphinx.ext.napoleon
    - sphinx.ext.mathjax
    - sphinx-mathjax-offline
    - sphinx_proof
    - sphinxcontrib.bibtex
  local_extensions:
    tools.extensions: .
  recursive_update: true
  config:
    language: en
    html_static_path: [book/_static]
    html_css_files: [book.css]
    # The download button gives the reader's notebook instead.
    html_copy_source: false
    html_theme_options:
      navbar_persistent: []
      # The arrow keys belong to the sliders.
      navigation_with_keys: false
    myst_heading_anchors: 3
    nb_merge_streams: true
    nb_code_prompt_show: Show the code
    nb_code_prompt_hide: Hide the code
    bibtex_reference_style: author_year
    bibtex_default_style: plain
    autodoc_member_order: bysource
    autodoc_typehints: none
    # Links to other projects' manuals would need the network.
    nitpick_ignore_regex: [["py:class", "(numpy|pandas|matplotlib|collections)\\..*"]]
    napoleon_use_param: false
    napoleon_use_rtype: false
    napoleon_use_ivar: true
