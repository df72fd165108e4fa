from hfdsl.compile.system.compiled_blocks import Stage  # noqa: F401  # MOVED
