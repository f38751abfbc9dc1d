"""The application: command line, instrument files, reports and bundled examples."""
