"""The command line. A command's module is imported when it is run, so that --help is instant."""
