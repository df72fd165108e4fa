site_name: hfdsl
site_description: A modelling language for economies of heterogeneous firms
use_directory_urls: false

theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2

# The hook takes the navigation from docs/index.md, shows each example's file name, typesets mathematics, and makes
# search work from disk. Nothing may be loaded from another host.
hooks: [scripts/docs_site.py]
extra_css: [highlighting.css]
markdown_extensions:
  - codehilite: { guess_lang: false }
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }

validation:
  anchors: warn
  unrecognized_links: warn
