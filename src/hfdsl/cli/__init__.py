"""The command line. `main` lists the commands, and `options` holds the options that they share."""
