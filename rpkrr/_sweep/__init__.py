"""All that touches n rows."""
