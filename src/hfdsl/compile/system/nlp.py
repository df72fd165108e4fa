from hfdsl.compile.system.casadi_export import Nlp  # noqa: F401  # MOVED
