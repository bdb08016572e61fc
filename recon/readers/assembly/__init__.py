"""From a table of lines to frames, whatever the format that held them."""
