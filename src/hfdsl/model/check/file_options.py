from hfdsl.model.check.declarations import check_file_options  # noqa: F401  # MOVED
