"""Tools for writing models: copies to start from, syntax highlighting and the language server."""
