"""Has a reader for each binary format of data files. `files`, one folder up, lists them and picks one."""
