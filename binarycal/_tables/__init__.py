"""Tables: reading, checking, units and files. Nothing here knows the method."""
