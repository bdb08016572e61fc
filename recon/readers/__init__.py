"""From a file to a raw Scan, one folder to a format. A reader knows no correction."""
