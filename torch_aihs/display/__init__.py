"""Tables and figures that show well in a terminal and in a notebook."""
